"""The regularised horseshoe's scales, which are variables of the PyMC model.

w ~ Normal(0, u**2 / (1 + u**2)),    u = overall * local
local ~ HalfCauchy(1),               overall ~ HalfStudentT(2, global_scale)
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from pmjive.solvers.gibbs.draw import HorseshoeScales
from pmjive.solvers.gibbs.metropolis import accepted, slice_step
from pmjive.solvers.gibbs.mixtures import (
    NormalPrior,
    Scales,
    SparseMixture,
    by_loading,
    log_evidence,
)
from pmjive.support.types import Array

# The logarithm of a half-Cauchy variable has the standard deviation pi / 2, and a random walk does
# best with 2.4 times its target's. The data can only narrow that.
_STEP = 2.4
# The bracket for the logarithm of an overall scale, which holds nearly all of its prior.
_BRACKET = 6.0


def variance_of(overall: Array | float, local: Array) -> Array:
    squared = np.square(overall * local)
    return np.asarray(squared / (1 + squared))


@dataclass(frozen=True)
class HorseshoeMixture(SparseMixture):
    name: str
    global_scale: float

    def start(self, values: Array) -> HorseshoeScales:
        """Scales under which these loadings are typical."""
        overall = np.full(values.shape[1], self.global_scale)
        return HorseshoeScales(overall, np.maximum(np.abs(values) / overall, 1.0))

    def given(self, values: Array, scales: Scales, rng: np.random.Generator) -> NormalPrior:
        """A random walk of the local scales; then the overall ones, with each u held."""
        overall, local = scales[self.name]

        def log_density(local: Array) -> Array:
            variance = variance_of(overall, local)
            return np.asarray(
                _log_local_prior(local) - (np.log(variance) + values**2 / variance) / 2
            )

        proposal = local * np.exp(_STEP * rng.standard_normal(local.shape))
        local = np.where(accepted(log_density(proposal) - log_density(local), rng), proposal, local)

        def of_overall(c: int, step: float) -> float:
            of_local = _log_local_prior(local[:, c] * math.exp(-step)).sum()
            return float(of_local) + self._log_overall_prior(overall[c] * math.exp(step))

        steps = [slice_step(partial(of_overall, c), _BRACKET, rng) for c in range(len(overall))]
        scales[self.name] = HorseshoeScales(overall * np.exp(steps), local / np.exp(steps))
        return by_loading(1 / variance_of(overall, local))

    def column(
        self, c: int, linear: Array, curvature: Array, scales: Scales, rng: np.random.Generator
    ) -> Array:
        """A random walk of the local scales; then the overall one, with those held."""
        overall, local = (array.copy() for array in scales[self.name])

        def evidence(overall: float, local: Array) -> Array:
            return log_evidence(variance_of(overall, local), linear, curvature)

        proposal = local[:, c] * np.exp(_STEP * rng.standard_normal(len(local)))
        log_ratio = evidence(overall[c], proposal) + _log_local_prior(proposal)
        log_ratio -= evidence(overall[c], local[:, c]) + _log_local_prior(local[:, c])
        local[:, c] = np.where(accepted(log_ratio, rng), proposal, local[:, c])

        def of_overall(step: float) -> float:
            moved = overall[c] * math.exp(step)
            return float(evidence(moved, local[:, c]).sum()) + self._log_overall_prior(moved)

        overall[c] *= math.exp(slice_step(of_overall, _BRACKET, rng))
        scales[self.name] = HorseshoeScales(overall, local)
        return variance_of(overall[c], local[:, c])

    def _log_overall_prior(self, overall: float) -> float:
        """As a density of its logarithm."""
        return math.log(overall) - 1.5 * math.log1p((overall / self.global_scale) ** 2 / 2)


def _log_local_prior(local: Array) -> Array:
    """As a density of its logarithm."""
    return np.asarray(-np.log(local + 1 / local))
