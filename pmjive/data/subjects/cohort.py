"""Blocks joined by subject, and read a chunk of subjects at a time."""

import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from pmjive.data.reading import lazy
from pmjive.data.reading.lazy import PASS, Task
from pmjive.data.reading.tables import COPIED_CELLS, Table, dense, is_lazy
from pmjive.data.statistics.held import consecutive
from pmjive.data.subjects.limits import Limits
from pmjive.data.subjects.matching import Roster, locate
from pmjive.data.subjects.visits import Visits
from pmjive.support import memory
from pmjive.support.messages import quote
from pmjive.support.parallel import blas_threads, in_threads
from pmjive.support.progress import within_a_step
from pmjive.support.types import Array, BlockName

T = TypeVar("T")

_CHUNK_CELLS = 2**20


class Chunk(NamedTuple):
    values: Array  # (subject, feature), NaN where missing; a private copy
    design: Array  # (subject, term)
    start: int  # the position of its first subject
    limits: Limits | None = None  # at which its censored values stand

    def sides(self) -> Array:
        """(subject, feature), as in `Limits.sides`. Ask before the values are overwritten."""
        if self.limits is None:
            return np.broadcast_to(np.int8(0), self.values.shape)
        return self.limits.sides(self.values)


class Originals(dict[int, Any]):
    """By position, blocks as the user gave them. They are neither saved nor sent to workers."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Originals, ()


class InfiniteCell(ValueError):
    """Raised with a cell's row and column, where its labels are not at hand."""


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects' data in the user's units. The blocks are never joined in memory as a whole."""

    names: tuple[BlockName, ...]
    subjects: pd.Index
    features: tuple[pd.Index, ...]
    matrices: tuple[Any, ...]  # None for a block that nobody has
    #: For each block, each subject's row in it, or -1; None where the rows are the subjects.
    positions: tuple[Array | None, ...]
    design: Array
    labelled: bool = True  # False if the subjects are only numbered by position
    offsets: Array | None = None  # (subject, block): the logarithms of relative exposures
    visits: Visits | None = None  # with person=, time= or site=
    outcome: Array | None = None  # (subject, 2), as `Outcome` says; NaN where unknown
    cautions: tuple[str, ...] | None = None  # the warnings of its reading; a file has none
    predictors: Array | None = None  # (subject, term), centred
    #: With sites: the blocks whose containers `harmonize` could not make anew.
    originals: Originals | None = None
    limits: Limits | None = None

    def __post_init__(self) -> None:
        _ = self._original_sample

    @classmethod
    def of(
        cls,
        tables: Sequence[Table],
        subjects: Roster,
        features: Sequence[pd.Index],
        design: Array,
    ) -> "Cohort":
        positions = [
            None
            if table.subjects is None or table.subjects.equals(subjects.labels)
            else locate(subjects, table.roster)
            for table in tables
        ]
        names, matrices = zip(*((table.name, table.matrix) for table in tables), strict=True)
        return cls(
            names,
            subjects.labels,
            tuple(features),
            matrices,
            tuple(positions),
            design,
            subjects.labelled,
        )

    @cached_property
    def slices(self) -> list[slice]:
        return consecutive([len(labels) for labels in self.features])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.subjects), self.slices[-1].stop

    @property
    def roster(self) -> Roster:
        person = None if self.visits is None else self.visits.person_labels
        return Roster("The blocks", self.subjects, self.labelled, person)

    @property
    def lazy(self) -> bool:
        return any(is_lazy(matrix) for matrix in self.matrices)

    @property
    def dense(self) -> bool:
        """Whether every cell is in memory already."""
        return not self.lazy and not any(map(sparse.issparse, self.matrices))

    @property
    def repeated(self) -> bool:
        """Whether the rows were given people."""
        return self.visits is not None and self.visits.labelled

    @property
    def person(self) -> Array:
        """(row): the number of its person. Without `person=`, each row is one."""
        return np.arange(len(self.subjects)) if self.visits is None else self.visits.person

    @property
    def unit_size(self) -> int:
        """The mean number of rows that a person has, rounded down."""
        return len(self.subjects) // (int(self.person.max(initial=0)) + 1)

    @property
    def site(self) -> Array:
        """(row): the number of its site, which is 0 without `site=`."""
        return np.broadcast_to(0, len(self.subjects)) if self.visits is None else self.visits.site

    @property
    def n_sites(self) -> int:
        """Those of the fit, and then any that are new."""
        return 0 if self.visits is None else len(self.visits.sites)

    @property
    def chunk_rows(self) -> int:
        """People's rows are not read apart."""
        return self.shape[0] if self.repeated else max(_CHUNK_CELLS // self.shape[1], 1)

    def people_by_site(self) -> Array:
        pairs = np.unique(np.column_stack([self.site, self.person]), axis=0)
        return np.bincount(pairs[:, 0], minlength=self.n_sites)

    def in_memory(self) -> "Cohort":
        """With the blocks read once, as dense arrays."""
        values = self.whole().values
        matrices = tuple(values[:, part] for part in self.slices)
        return replace(self, matrices=matrices, positions=(None,) * len(matrices))

    def need_visits(self) -> Visits:
        assert self.visits is not None
        return self.visits

    def need_outcome(self) -> Array:
        assert self.outcome is not None
        return self.outcome

    def offsets_of(self, rows: Any) -> Array:
        shape = len(self.subjects), len(self.names)
        offsets: Array = (np.broadcast_to(0.0, shape) if self.offsets is None else self.offsets)[
            rows
        ]
        return offsets

    def taken(self, rows: Array) -> "Cohort":
        """Some of the subjects, with repeats if `rows` has them. No block is copied."""
        if np.array_equal(rows, np.arange(len(self.subjects))):
            return self
        positions = tuple(
            None if matrix is None else rows if position is None else position[rows]
            for matrix, position in zip(self.matrices, self.positions, strict=True)
        )
        return replace(
            self,
            subjects=self.subjects[rows],
            positions=positions,
            design=self.design[rows],
            offsets=self.offsets_of(rows),
            visits=self.visits and self.visits.taken(rows),
            outcome=None if self.outcome is None else self.outcome[rows],
            predictors=None if self.predictors is None else self.predictors[rows],
            limits=self.limits and self.limits.taken(rows),
        )

    def only(self, blocks: Collection[int]) -> "Cohort":
        """The same subjects, lacking all other blocks."""
        return replace(
            self,
            matrices=tuple(x if k in blocks else None for k, x in enumerate(self.matrices)),
            positions=tuple(x if k in blocks else None for k, x in enumerate(self.positions)),
        )

    def without(self, rows: Array, blocks: Collection[int] | None = None) -> "Cohort":
        """The same subjects, of whom these `rows` lack the `blocks`, or by default all blocks."""
        positions = list(self.positions)
        for k in range(len(positions)) if blocks is None else blocks:
            if self.matrices[k] is not None:
                known = self.positions[k]
                position = np.arange(self.shape[0]) if known is None else known.copy()
                position[rows] = -1
                positions[k] = position
        return replace(self, positions=tuple(positions))

    def as_strangers(self) -> "Cohort":
        """The same rows, each as the only visit of a person."""
        if not self.repeated:
            return self
        rows = np.arange(self.shape[0])
        return replace(self, visits=self.need_visits().as_people(rows, rows, pd.Index(rows)))

    def whole(self) -> Chunk:
        """Every subject at once."""
        self.require_memory(3, "Holding all of the data")
        return self.total(lambda chunk: [chunk], rows=len(self.subjects))[0]

    def require_memory(self, copies: float, what: str) -> None:
        fix = "Do this for a sample of the subjects; transform and predict need no such room."
        memory.require(copies * self.shape[0] * self.shape[1], what, fix)

    def total(
        self,
        function: Callable[[Chunk], T],
        add: Callable[[T, T], T] = operator.add,
        rows: int | None = None,
        *,
        threads: bool = False,
    ) -> T:
        """Add up `function` over chunks of about `rows` subjects, in order: one pass.

        `threads` suits work that is done cell by cell, and not by products of large matrices.
        """
        rows = rows or self.chunk_rows
        task = partial(_on_chunk, function, self.limits)
        try:
            if self.lazy:
                with blas_threads(0) if threads else nullcontext():
                    return lazy.total(self._joined(rows), self.design, task, add)
            return reduce(add, self._results(task, rows, threads))
        except InfiniteCell as error:
            raise ValueError(self._describe_infinity(*error.args)) from None

    def map(self, function: Callable[[Chunk], Array], width: int, *, threads: bool = False) -> Any:
        """Stack `function`'s rows, `width` wide, for all subjects; lazily if a block is lazy."""
        if self.lazy:
            joined = self._joined(self.chunk_rows)
            task = partial(_on_chunk, function, self.limits)
            return lazy.map_rows(joined, self.design, task, width)
        return np.concatenate(self.total(lambda x: [function(x)], operator.iadd, threads=threads))

    def _joined(self, rows: int) -> Any:
        widths = [len(labels) for labels in self.features]
        return lazy.join(self.matrices, self.positions, len(self.subjects), widths, rows)

    def _results(self, task: Task[T], rows: int, threads: bool) -> Iterator[T]:
        if self._sample() != self._original_sample:
            raise RuntimeError(
                "A block has changed since the model was made. Large blocks are read where they "
                "lie, not copied: make the model again, or give it a copy."
            )
        starts = range(0, len(self.subjects), rows)

        def on_chunk(start: int) -> T:
            span = slice(start, min(start + rows, len(self.subjects)))
            return task(self._values(span), self.design[span], start)

        with within_a_step(PASS, len(starts)) as advance:
            for result in in_threads(on_chunk, starts) if threads else map(on_chunk, starts):
                advance()
                yield result

    def _values(self, span: slice) -> Array:
        values = np.empty((span.stop - span.start, self.shape[1]))
        for matrix, position, part in zip(self.matrices, self.positions, self.slices, strict=True):
            if matrix is not None and position is None:
                values[:, part] = dense(matrix[span])
                continue
            values[:, part] = np.nan
            if position is not None:
                has = position[span] >= 0
                values[has, part] = dense(matrix[position[span][has]])
        return values

    def _sample(self) -> list[bytes]:
        """A grid of cells from each block that is not our own copy."""
        return [
            matrix[:: len(matrix) // 64 + 1, :: matrix.shape[1] // 512 + 1].tobytes()
            for matrix in self.matrices
            if isinstance(matrix, np.ndarray) and matrix.size > COPIED_CELLS
        ]

    @cached_property
    def _original_sample(self) -> list[bytes]:
        return self._sample()

    def _describe_infinity(self, row: int, column: int) -> str:
        k = next(k for k, part in enumerate(self.slices) if column < part.stop)
        return (
            f"Block {quote(self.names[k])} has an infinite value at subject "
            f"{quote(self.subjects[row])}, feature "
            f"{quote(self.features[k][column - self.slices[k].start])}. Replace it with NaN to "
            "treat it as missing; if it is the logarithm of 0, use log1p, or give lower_limits=."
        )


def _on_chunk(
    function: Callable[[Chunk], T], limits: Limits | None, values: Array, design: Array, start: int
) -> T:
    if limits is not None:
        limits = limits.taken(slice(start, start + len(values)))
        values = limits.clip(values)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise InfiniteCell(start + int(row), int(column))
    return function(Chunk(values, design, start, limits))
