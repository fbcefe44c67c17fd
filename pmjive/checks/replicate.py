"""Data like the observed: replicated from the model, or resampled from the subjects."""

from dataclasses import dataclass

import numpy as np

from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group, Structure
from pmjive.data.preprocessing.steps import Preprocessing, standardised
from pmjive.data.statistics.held import Statistics
from pmjive.data.subjects.clusters import resampled
from pmjive.model.families.gaussian import GAUSSIAN
from pmjive.solvers.search import Options, maximise
from pmjive.support.types import Array

_REFIT = Options(tol=1e-3, max_iter=1000)
_RESAMPLES = 100


def replicate(parameters: Parameters, like: Array, rng: np.random.Generator) -> Array:
    """New preprocessed features from the model, missing where `like` is."""
    scores = rng.standard_normal((len(like), parameters.loadings.shape[1]))
    eta = parameters.mean + scores @ parameters.loadings.T
    values = GAUSSIAN.draw(eta, rng, variance=parameters.noise)
    return np.where(np.isnan(like), np.nan, values)


@dataclass(frozen=True, eq=False)
class Refitter:
    """Repeats a maximum-likelihood analysis, preprocessing included, starting from its result."""

    structure: Structure
    isotropic: tuple[bool, ...]
    preprocessing: Preprocessing
    parameters: Parameters
    values: Array
    design: Array

    def refit(self, values: Array, rng: np.random.Generator) -> tuple[Parameters, bool]:
        """Fit values that are preprocessed already; also says whether the fit converged."""
        statistics = Statistics.of_subjects(values, self.preprocessing.n_features, self.isotropic)
        found = maximise(statistics, self.structure, self.parameters, _REFIT, rng)
        return found.parameters, found.converged

    def bootstrap(self, clusters: Array, rng: np.random.Generator) -> tuple[Parameters, bool]:
        """Fit a resample of the subjects, and rotate it to match the original fit."""
        for _ in range(_RESAMPLES):
            chosen = resampled(clusters, rng)
            values, found = standardised(
                self.values[chosen], self.design[chosen], self.preprocessing.scaled
            )
            if found.sd.all():
                break
        else:
            raise ValueError(
                "Nearly every resample of the subjects leaves some feature constant or empty. Drop "
                "the features that only a few subjects have, or use sample() for intervals."
            )
        parameters, converged = self.refit(values, rng)
        weighted = self.parameters.loadings / np.nanvar(self.values, axis=0)[:, None]

        def rotation(group: Group) -> Array:
            pair = parameters.loadings[:, group.columns], weighted[:, group.columns]
            return orientation.matching(*pair, orientation.Symmetry())

        return parameters.rotated(orientation.by_group(self.structure, rotation)), converged
