"""The bootstrap: any fit repeated on a resample of its subjects, preprocessing included."""

from dataclasses import dataclass

import numpy as np

from pmjive.checks.replicate import REFIT
from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group
from pmjive.data.prepare import Prepared, prepare_like
from pmjive.data.subjects import clusters as clustering
from pmjive.estimates import variational
from pmjive.estimates.state import State
from pmjive.solvers.run import silent
from pmjive.solvers.search import maximise
from pmjive.solvers.variational.entry import solve
from pmjive.solvers.variational.solve import Options
from pmjive.support.types import Array

_ATTEMPTS = 100


@dataclass(frozen=True, eq=False)
class Resampler:
    state: State
    clusters: Array
    variances: Array  # (feature): a feature counts in matching the fits as one over this

    def __call__(self, rng: np.random.Generator) -> tuple[Parameters, bool]:
        """Refit from the result at its ranks, and rotate to match it."""
        state, prepared, fitted = self.state, self._resample(rng), self.state.fitted
        if fitted is None:
            run = maximise(prepared.statistics, state.structure, state.parameters, REFIT, rng)
            parameters, converged = run.parameters, run.converged
        else:
            found = solve(prepared, state.structure, fitted, Options(fitted.sparse), silent)
            parameters, converged = variational.means(found, prepared), found.converged
        weighted = state.parameters.loadings / self.variances[:, None]

        def rotation(group: Group) -> Array:
            pair = parameters.loadings[:, group.columns], weighted[:, group.columns]
            return orientation.matching(*pair, orientation.Symmetry(rotate=not state.sparse))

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
