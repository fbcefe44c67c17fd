"""The bootstrap: any fit repeated on a resample of its subjects, preprocessing included."""

from dataclasses import dataclass

import numpy as np

from pmjive.checks.replicate import REFIT
from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group
from pmjive.data.prepare import Prepared, prepare_like
from pmjive.data.subjects import clusters as clustering
from pmjive.estimates import point, variational
from pmjive.estimates.state import State
from pmjive.solvers.run import silent
from pmjive.solvers.variational.entry import solve
from pmjive.solvers.variational.solve import VariationalOptions
from pmjive.support.types import Array

_ATTEMPTS = 100


@dataclass(frozen=True, eq=False)
class Resampler:
    state: State
    clusters: Array
    variances: Array  # (feature): a feature counts in matching the fits as one over this

    def __call__(self, rng: np.random.Generator) -> tuple[Parameters, bool]:
        """Refit from the result at its ranks, and rotate to match it."""
        state = self.state
        prepared = self._resample(rng)
        if state.posterior.variational:
            options = VariationalOptions(state.posterior.sparse)
            solution = solve(prepared, state.structure, state.posterior, options, silent)
            parameters = variational.state_of(prepared, solution).parameters
            converged = solution.converged
        else:
            maximum = point.maximum(
                prepared, state.structure, state, state.parameters, REFIT, rng, silent
            )
            parameters = maximum.state_at(
                prepared, state.structure, maximum.solution.parameters
            ).parameters
            converged = maximum.solution.converged
        weighted = state.parameters.loadings / self.variances[:, None]

        def rotation(group: Group) -> Array:
            pair = parameters.loadings[:, group.columns], weighted[:, group.columns]
            return orientation.matching(
                *pair, orientation.Symmetry(rotate=not state.posterior.sparse)
            )

        return parameters.rotated(orientation.by_group(state.structure, rotation)), converged

    def _resample(self, rng: np.random.Generator) -> Prepared:
        state = self.state
        for _ in range(_ATTEMPTS):
            cohort = state.need_cohort("bootstrap").taken(clustering.resampled(self.clusters, rng))
            try:
                prepared = prepare_like(cohort, state.preprocessing, state.noise)
            except ValueError:  # a whole block is constant or empty
                continue
            if np.array_equal(prepared.preprocessing.kept, state.preprocessing.kept):
                return prepared
        raise ValueError(
            "Nearly every resample of the subjects leaves some feature constant or empty. Drop the "
            "features that only a few subjects have, or use sample() or loadings_sd for intervals."
        )
