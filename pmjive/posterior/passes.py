"""Pseudo-observations of data that are read in passes.

They take two numbers a cell, and so are not kept. They are a function of the distribution of the
linear predictors, which follows from the last pass's coefficients and each row's moments.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.subjects.cohort import Chunk
from pmjive.model.observation import Observation
from pmjive.model.score_priors import Scores
from pmjive.posterior.conditioning import Batch, Conditional
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.posterior.pseudo import Subjects, Table
from pmjive.support.types import Array

#: For each batch of a chunk: the factors' means, and the lower triangles of their covariances.
RowMoments = list[tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class Reader:
    steps: Preprocessing
    observations: Sequence[Observation]
    offsets: Array  # (subject, block), of the whole cohort
    classes: Sequence[Array]  # of each block's features; the same in every chunk
    #: The last pass's posterior, and by the position of each chunk's first row its moments.
    last: tuple[ParameterPosterior, Mapping[int, RowMoments]] | None = None

    def table(self, chunk: Chunk) -> Table:
        return Table.of(self.steps, self.observations, chunk, self.offsets)

    def subjects(self, chunk: Chunk) -> Subjects:
        """With the pseudo-observations that the last pass's moments give, if there was one."""
        subjects = Subjects(self.table(chunk), self.observations, self.classes)
        if self.last is not None:
            posterior, moments = self.last[0], self.last[1][chunk.start]
            for span, batch, kept in zip(subjects.spans, subjects.batches, moments, strict=True):
                found = _conditional(batch, *kept)
                for k in subjects.curved:
                    subjects.refresh(posterior, k, span, found, None)
        return subjects

    def ceilings(self, chunk: Chunk) -> dict[int, Array]:
        return self.table(chunk).ceilings(self.observations)


def moments_of(found: Conditional) -> tuple[Array, Array]:
    """The covariances are most of what is kept, and single precision serves for them."""
    mean, covariance = found.scores.mean, found.scores.covariance
    return mean, covariance[:, *np.tril_indices(mean.shape[1])].astype(np.float32)


def _conditional(batch: Batch, mean: Array, triangles: Array) -> Conditional:
    """With as much as a linear predictor needs."""
    rank, unused = mean.shape[1], np.empty(0)
    covariance, (i, j) = np.empty((len(triangles), rank, rank)), np.tril_indices(rank)
    covariance[:, i, j] = covariance[:, j, i] = triangles
    scores = Scores(mean, unused, covariance, unused)
    return Conditional(batch, scores, np.hstack([batch.design, mean]), unused)
