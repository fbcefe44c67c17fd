"""All of a fit's units, held in memory or read anew in every pass."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from pmjive.data.preprocessing.row_data import RowReader
from pmjive.data.statistics.gathering import HELD_CELLS
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.engine import batches
from pmjive.engine.rows import RowConditional, RowUnits
from pmjive.engine.sums import added
from pmjive.engine.units import Conditional, Units
from pmjive.model.observation import Observation
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.support.parallel import in_threads
from pmjive.support.types import Array

T = TypeVar("T")

#: For each batch of a chunk: the factors' means, and the lower triangles of their covariances.
KeptMoments = list[tuple[Array, Array]]


class Data(ABC):
    @abstractmethod
    def total(
        self,
        posterior: ParameterPosterior,
        function: Callable[[Conditional], T],
        add: Callable[[T, T], T] = added,
    ) -> T:
        """Condition every batch on the `posterior`, and add up `function` of each: one pass."""

    def settle(self, posterior: ParameterPosterior) -> None:  # noqa: B027
        """Bring pseudo-observations that are held near their fixed point, as a start."""

    def checkpoint(self) -> Callable[[], None]:
        """A function that brings back the pseudo-observations, after a trial that has failed."""
        return lambda: None


@dataclass(frozen=True, eq=False)
class InMemory(Data):
    batches: Sequence[Units]

    def total(
        self,
        posterior: ParameterPosterior,
        function: Callable[[Conditional], T],
        add: Callable[[T, T], T] = added,
    ) -> T:
        def of_batch(units: Units) -> T:
            return function(units.condition(posterior))

        return reduce(add, self._each(of_batch))

    def settle(self, posterior: ParameterPosterior) -> None:
        list(self._each(lambda units: units.settle_roughly(posterior)))

    def checkpoint(self) -> Callable[[], None]:
        kept = [
            (units, k, [array.copy() for array in units.terms(k)])
            for units in self.batches
            for k in units.approximated
        ]

        def restore() -> None:
            for units, k, copies in kept:
                for array, copy in zip(units.terms(k), copies, strict=True):
                    array[:] = copy
                units.terms_changed(k)

        return restore

    def _each(self, function: Callable[[Units], T]) -> Any:
        """Work on cells runs on threads. Products of large matrices have threads of their own."""
        by_cell = any(units.works_by_cell for units in self.batches)
        return in_threads(function, self.batches) if by_cell else map(function, self.batches)


@dataclass(frozen=True, eq=False)
class ChunkReader:
    """Makes a chunk's batches. It travels to Dask's workers.

    Pseudo-observations take two numbers a cell, and so are not kept. They are a function of the
    distribution of the linear predictors, which follows from the last pass. A censored cell's also
    depends on its own last value, and so is settled anew.
    """

    rows: RowReader
    observations: Sequence[Observation]
    classes: Sequence[Array]
    last_posterior: ParameterPosterior | None = None
    last_moments: Mapping[int, KeptMoments] | None = None  # by the position of a chunk's first row

    def batches(self, chunk: Chunk, posterior: ParameterPosterior) -> list[Units]:
        data = self.rows.read(chunk)
        made = batches.of_subjects(data, self.observations, posterior.size, self.classes)
        for i, units in enumerate(made):
            units.rows = units.rows + chunk.start
            if self.last_posterior is None or self.last_moments is None or units.censored:
                units.settle_roughly(posterior)
            elif units.approximated:
                last = _restored(units, self.last_posterior, *self.last_moments[chunk.start][i])
                for k in units.approximated:
                    last.refresh(k, None)
        return made


@dataclass(eq=False)
class InPasses(Data):
    cohort: Cohort
    reader: ChunkReader

    def total(
        self,
        posterior: ParameterPosterior,
        function: Callable[[Conditional], T],
        add: Callable[[T, T], T] = added,
    ) -> T:
        steps = self.reader.rows.steps
        by_cell = bool(steps.codings or steps.censored)
        task = partial(_of_chunk, self.reader, posterior, function, add)
        result, moments = self.cohort.total(task, partial(_add_chunks, add), threads=by_cell)
        if by_cell:
            self.reader = replace(self.reader, last_posterior=posterior, last_moments=moments)
        return result


def of_cohort(
    cohort: Cohort, reader: RowReader, observations: Sequence[Observation], size: int
) -> Data:
    """In memory if the cohort is small or is one chunk, for a posterior of `size` regressors."""
    if cohort.shape[0] * cohort.shape[1] <= HELD_CELLS or cohort.chunk_rows >= cohort.shape[0]:
        return InMemory(batches.of_subjects(reader.read(cohort.whole()), observations, size))
    classes = [np.arange(len(observation.unit)) for observation in observations]
    return InPasses(cohort, ChunkReader(reader, observations, classes))


def _of_chunk(
    reader: ChunkReader,
    posterior: ParameterPosterior,
    function: Callable[[Conditional], T],
    add: Callable[[T, T], T],
    chunk: Chunk,
) -> tuple[T, dict[int, KeptMoments]]:
    results = []
    moments = []
    for units in reader.batches(chunk, posterior):
        conditional = units.condition(posterior)
        results.append(function(conditional))
        moments.append(_kept(conditional))
    return reduce(add, results), {chunk.start: moments}


def _add_chunks(
    add: Callable[[T, T], T],
    first: tuple[T, dict[int, KeptMoments]],
    second: tuple[T, dict[int, KeptMoments]],
) -> tuple[T, dict[int, KeptMoments]]:
    return add(first[0], second[0]), first[1] | second[1]


def _kept(conditional: Conditional) -> tuple[Array, Array]:
    """The covariances are most of what is kept, and single precision serves for them."""
    if not conditional.units.approximated or conditional.units.censored:
        return np.empty(0), np.empty(0)
    a, b = np.tril_indices(conditional.posterior.rank)
    return conditional.mean, conditional.covariance[:, a, b].astype(np.float32)


def _restored(
    units: Units, posterior: ParameterPosterior, mean: Array, triangles: Array
) -> Conditional:
    """With as much as a linear predictor needs. People are never read in passes."""
    assert isinstance(units, RowUnits)
    a, b = np.tril_indices(posterior.rank)
    covariance = np.empty((len(triangles), posterior.rank, posterior.rank))
    covariance[:, a, b] = covariance[:, b, a] = triangles
    unused = np.empty(0)
    return RowConditional(units, posterior, mean, covariance, unused, unused, unused)
