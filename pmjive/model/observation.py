"""A block's family with all that the data add to it, and its cells' log density in numbers.

Everything here is derived from `Family.distribution`. The linear predictor is in the solver's
units, and the family's parameters are unconstrained, in a table with a row for each feature.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from pmjive.backend.compat import interpret, interpreted, unchecked
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.model import constants
from pmjive.model.families.base import Family, Parameter
from pmjive.model.families.gaussian import GAUSSIAN, Gaussian
from pmjive.support.types import Array, Tensor

# Beyond this a probability rounds to 1, and its complement has no logarithm.
_LIMIT = 30.0
# Arrays of this many numbers stay in the processor's cache.
_CACHED = 2**15
_UNDERFLOW = -750.0

_DENSITIES: WeakKeyDictionary[Family, Callable[..., list[Array]]] = WeakKeyDictionary()


@cache
def nodes(number: int) -> tuple[Array, Array]:
    """Gauss-Hermite points and weights for a standard normal variable."""
    points, weights = np.polynomial.hermite_e.hermegauss(number)
    return points, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Observation:
    family: Family
    unit: Array  # (feature): the linear predictor is this times the solver's
    levels: Sequence[tuple[float, ...]] = ()  # of an ordinal block
    anchors: Sequence[int] = ()  # its cutpoints that are 0, which leaves room for an intercept

    @property
    def gaussian(self) -> bool:
        return isinstance(self.family, Gaussian)

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        kinds = self.family.parameters.items()
        return {name: x if isinstance(x, Parameter) else Parameter(x) for name, x in kinds}

    @cached_property
    def _columns(self) -> list[Parameter]:
        gaps = max(map(len, self.levels), default=2) - 2
        return [x for x in self.declared.values() for _ in range(gaps if self.levels else 1)]

    @property
    def n_parameters(self) -> int:
        return len(self._columns)

    @property
    def shared(self) -> Array:
        return np.array([x.shared for x in self._columns], dtype=bool)

    @property
    def pooled(self) -> bool:
        return not self.levels

    @property
    def prior(self) -> tuple[Array, Array]:
        """The mean and variance of each of the family's parameters, before any pooling."""
        centre = np.array([x.start for x in self._columns], dtype=float)
        return centre, np.full(len(centre), constants.PARAMETER_SD**2)

    def natural(self, theta: Any, xp: Any = np) -> dict[str, Any]:
        """The family's arguments from the table; `xp` is NumPy or PyTensor."""
        found = {}
        for c, (name, each) in enumerate(self.declared.items()):
            if each.kind == "cutpoints":
                steps, unused = self._cumulation
                gaps = xp.exp(theta[:, : self.n_parameters])
                found[name] = (gaps[:, :, None] * steps).sum(axis=1) + unused
            elif each.kind == "probability":
                found[name] = 1 / (1 + xp.exp(-theta[:, c]))
            elif each.kind == "real":
                found[name] = theta[:, c]
            else:
                size = self.unit if each.kind == "spread" else 1.0
                found[name] = each.lower + size * xp.exp(theta[:, c])
        return found

    def log_density(self, values: Array, eta: Array, own: Array) -> Array:
        """(node, row, feature), as `eta` is. Values of NaN give any number."""
        return self._evaluate(_filled(values), eta, self.natural(own))

    def expected(
        self, values: Array, eta: Array, sd: Array, own: Array, n_nodes: int = 5
    ) -> tuple[Array, Array, Array]:
        """The log density, its gradient and its curvature, averaged over a normal `eta`.

        By Stein's identities the derivatives are averages of the density itself, so any will do.
        """
        (x, w), natural = nodes(n_nodes), self.natural(own)
        weights, found = np.array([w, w * x, w * (1 - x**2)]), np.empty((3, *values.shape))
        filled, step = _filled(values), _CACHED // (n_nodes * values.shape[1]) + 1
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            density = self._evaluate(filled[rows], eta[rows] + x[:, None, None] * sd[rows], natural)
            found[:, rows] = (weights @ density.reshape(n_nodes, -1)).reshape(3, -1, eta.shape[1])
        found[:, np.isnan(values)] = 0
        return found[0], found[1] / sd, found[2] / sd**2

    def gradient(self, values: Array, eta: Array, sd: Array, own: Array) -> list[Array]:
        """By feature, the expected gradient in the family's parameters, and their information.

        That is the sum of the cells' expected outer products of gradients. The gradients are finite
        differences, at the two nodes ``eta ± sd``.
        """
        (p, size), step = own.shape, _CACHED // (2 * len(own)) + 1
        total, information, filled = np.zeros((p, size)), np.zeros((p, size, size)), _filled(values)
        moved = [self.natural(own + move) for move in np.eye(size + 1, size, -1) * 1e-5]
        for rows in (slice(i, i + step) for i in range(0, len(values), step)):
            points = np.array([eta[rows] - sd[rows], eta[rows] + sd[rows]])
            base, *others = (self._evaluate(filled[rows], points, natural) for natural in moved)
            each = np.where(np.isnan(values[rows]), 0, (np.array(others) - base) / 1e-5)
            each = each.reshape(size, -1, p).transpose(2, 0, 1)
            total += each.sum(axis=-1) / 2
            information += each @ each.mT / 2
        return [total, information]

    def start(self, values: Array, offsets: Array) -> tuple[Array, Array]:
        """Intercepts by Newton's method on some of the rows, and the family's parameters."""
        own = np.tile(self.prior[0], (values.shape[1], 1))
        for j, levels in enumerate(self.levels):
            counts = (values[:, j, None] == np.arange(len(levels))).sum(axis=0) + 0.5
            own[j, : len(levels) - 2] = np.log(np.diff(logit(counts.cumsum()[:-1] / counts.sum())))
        some, held = slice(None, None, len(values) // 200 + 1), constants.INTERCEPT_SD**-2
        values, level = values[some], np.zeros(values.shape[1])
        for _ in range(constants.SEARCH_ITERATIONS):
            eta = level + offsets[some, None]
            _, gradient, curvature = self.expected(
                values, eta, 0 * eta + 1 / constants.REACH, own, 3
            )
            step = (gradient.sum(axis=0) - held * level) / (np.abs(curvature).sum(axis=0) + held)
            level += np.clip(step, -1, 1)
            if np.abs(step).max() < 0.05:
                break
        return level, own

    def scaled(self, eta: Array) -> Array:
        """The linear predictor as the family takes it."""
        return eta * self.unit if self.family.support == "real" else np.clip(eta, -_LIMIT, _LIMIT)

    def _evaluate(self, values: Array, eta: Array, natural: dict[str, Array]) -> Array:
        if self.family not in _DENSITIES:
            _DENSITIES[self.family] = _density(self.family, natural)
        (density,) = _DENSITIES[self.family](values, self.scaled(eta), *natural.values())
        if density.min(initial=0) == -np.inf:  # a mixture's underflows, far from the data
            return np.where(density == -np.inf, _UNDERFLOW, density)
        return density

    @cached_property
    def _cumulation(self) -> tuple[Array, Array]:
        """Each cutpoint's multiple of each gap, and a barrier before the levels an item lacks."""
        gap, cut = np.arange(self.n_parameters)[:, None], np.arange(self.n_parameters + 1)
        sizes, anchors = np.array([[len(x)] for x in self.levels]), np.array(self.anchors)
        steps = (gap < cut) * 1.0 - (gap < anchors[:, None, None])
        return steps * (gap < sizes[:, None] - 2), 150.0 * (cut > sizes - 2)


def observations_of(steps: Preprocessing, unit: Array) -> list[Observation]:
    """For every block. `unit` is the solver's, for each feature in the model."""
    found = []
    for k, part in enumerate(steps.slices):
        if (coding := steps.codings.get(k)) is None:
            found.append(Observation(GAUSSIAN, unit[part]))
        else:
            ordinal = steps.kept_in(k, coding.levels), steps.kept_in(k, coding.anchors)
            found.append(Observation(coding.family, unit[part], *ordinal))
    return found


def _filled(values: Array) -> Array:
    """Missing cells take a value of their feature, which its family must allow."""
    gaps = np.isnan(values)
    return np.where(gaps, np.nan_to_num(np.fmax.reduce(values)), values) if gaps.any() else values


@interpreted()
def _density(family: Family, natural: dict[str, Array]) -> Callable[..., list[Array]]:
    values, eta = pt.dmatrix(), pt.dtensor3()
    given: dict[str, Tensor] = {
        name: pt.tensor(dtype="float64", shape=(None,) * x.ndim) for name, x in natural.items()
    }
    density = unchecked(pm.logp(family.distribution(eta, **given), values))
    return interpret([values, eta, *given.values()], [density])
