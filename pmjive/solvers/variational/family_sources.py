"""Sources for blocks that are not Gaussian, whose pseudo-observations move in every sweep."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pmjive.data.statistics.streamed import AnyStatistics, add_each
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.model import constants
from pmjive.model.observation import Observation
from pmjive.posterior.conditioning import condition, summed
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.posterior.passes import Reader, RowMoments, moments_of
from pmjive.posterior.pseudo import Subjects
from pmjive.solvers.variational.family_parameters import Steps
from pmjive.solvers.variational.sources import Source, Sweep
from pmjive.support.parallel import in_threads
from pmjive.support.types import Array


class _Part(NamedTuple):
    """What some rows add to a sweep."""

    sums: Sequence[Array]  # as `summed` gives them
    remainders: Array  # (block)
    gradients: Mapping[int, Sequence[Array]]  # by block, as `Observation.gradient` gives them
    moments: dict[int, RowMoments]  # in passes, by the position of a chunk's first row

    def plus(self, other: "_Part") -> "_Part":
        both = self.gradients.keys() & other.gradients.keys()
        added = {k: add_each(self.gradients[k], other.gradients[k]) for k in both}
        return _Part(
            add_each(self.sums, other.sums),
            self.remainders + other.remainders,
            {**self.gradients, **other.gradients, **added},
            self.moments | other.moments,
        )


def _swept(
    subjects: Subjects, posterior: ParameterPosterior, damping: float, learn: bool, i: int
) -> tuple[_Part, Any]:
    """Update the factors of batch `i`, and then its pseudo-observations."""
    span, found = subjects.spans[i], condition(posterior, subjects.batches[i])
    remainders, gradients = np.zeros(len(posterior.blocks)), {}
    for k in subjects.curved:
        eta, sd, remainder = subjects.refresh(posterior, k, span, found, damping)
        remainders[k], each = remainder.sum(), subjects.observations[k]
        if learn and each.n_parameters:
            values = subjects.table.values[k][span]
            gradients[k] = each.gradient(values, eta, sd, posterior.blocks[k].own)
    return _Part(summed(posterior, found), remainders, gradients, {}), found


class _Families(Source):
    def __init__(self, observations: Sequence[Observation], curved: Sequence[int]) -> None:
        self.curved, self.damping = curved, constants.DAMPING
        self.steps = {k: Steps(observations[k]) for k in curved}

    @abstractmethod
    def _total(self, posterior: ParameterPosterior) -> _Part:
        """Of all rows, with the fixed terms of the log density in the remainders."""

    def sweep(self, posterior: ParameterPosterior, rising: bool) -> Sweep:
        """The damping follows Rprop's rule."""
        damping = self.damping * (1.2 if rising else 0.5)
        self.damping = min(max(damping, constants.DAMPING / 4), constants.DAMPING)
        (sums, remainders, gradients, _), blocks = self._total(posterior), list(posterior.blocks)
        for k, steps in self.steps.items():
            steps.sums = gradients.get(k)
            blocks[k] = steps.take(blocks[k])
            remainders[k] += steps.elbo
        totals = [[*own, x] for own, x in zip(self.totals, remainders, strict=True)]
        return self._sweep(replace(posterior, blocks=tuple(blocks)), sums, totals)


class WithFamilies(_Families):
    """Subjects in memory, with their pseudo-observations."""

    def __init__(self, subjects: Subjects) -> None:
        super().__init__(subjects.observations, subjects.curved)
        table, self.subjects, self.sweeps = subjects.table, subjects, 0
        self.batches, self.classes = subjects.batches, subjects.classes
        self.n_subjects, self.block_sizes = len(table.design), table.has.sum(axis=0)
        self.totals = [[np.isfinite(x).sum(axis=0), np.nansum(x**2, axis=0)] for x in table.values]

    def _total(self, posterior: ParameterPosterior) -> _Part:
        """The families' costly parameters move in some sweeps only."""
        self.sweeps += 1
        learn = self.sweeps % constants.WINDOW == 2 or not posterior.rank
        task = partial(_swept, self.subjects, posterior, self.damping, learn)
        found = reduce(_Part.plus, (x for x, _ in in_threads(task, range(len(self.batches)))))
        for k, steps in self.steps.items():
            found.remainders[k] += steps.fixed(posterior.blocks[k], self.subjects.table.values[k])
        return found

    def checkpoint(self) -> Callable[[], None]:
        terms = [x for batch in self.batches for k in self.curved for x in batch.blocks[k][:2]]
        arrays, steps = [x.copy() for x in terms], {k: copy(x) for k, x in self.steps.items()}
        state = vars(self) | {"steps": steps}

        def restore() -> None:
            vars(self).update(state)
            for term, array in zip(terms, arrays, strict=True):
                term[:] = array

        return restore


class FamiliesInPasses(_Families):
    """Data that are read again in every sweep. Only the moments of the factors are kept."""

    def __init__(self, cohort: Cohort, reader: Reader, statistics: AnyStatistics) -> None:
        super().__init__(reader.observations, list(reader.steps.codings))
        self.cohort, self.reader, self.classes = cohort, reader, reader.classes
        self.n_subjects, self.block_sizes = statistics.n_subjects, statistics.block_sizes
        slices = reader.steps.slices
        self.totals = [[statistics.counts[x], statistics.sum_squares[x]] for x in slices]

    def _total(self, posterior: ParameterPosterior) -> _Part:
        task = partial(_of_chunk, self.reader, posterior, self.damping)
        found = self.cohort.total(task, _Part.plus, threads=True)
        self.reader = replace(self.reader, last=(posterior, found.moments))
        return found


def _of_chunk(reader: Reader, posterior: ParameterPosterior, damping: float, chunk: Chunk) -> _Part:
    subjects = reader.subjects(chunk)
    if reader.last is None:
        subjects.settle(posterior, constants.SETTLED, constants.SEARCH_ITERATIONS)
    subjects.leave_out_empty_rows()
    swept = [_swept(subjects, posterior, damping, True, i) for i in range(len(subjects.batches))]
    part = reduce(_Part.plus, (part for part, _ in swept))
    for k in subjects.curved:
        values, own = subjects.table.values[k], posterior.blocks[k].own
        part.remainders[k] += subjects.observations[k].fixed(values, own).sum()
    return part._replace(moments={chunk.start: [moments_of(found) for _, found in swept]})
