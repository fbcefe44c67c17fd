"""Statistics of data that cannot be summarised in memory: each use is a pass over the subjects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.reading.rows import Rows, RowSummary
from pmjive.data.statistics.held import Columns, Statistics
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.support.types import Array

_POWER_ITERATIONS = 3
_DEFAULT_WIDTH = 40


@dataclass(frozen=True, eq=False)
class Streamed:
    """Offers what `Statistics` does, but for its rows, which `total` reads chunk by chunk."""

    cohort: Cohort
    preprocessing: Preprocessing
    columns: Columns
    counts: Array
    sum_squares: Array
    n_subjects: int
    block_sizes: Array
    _sketches: dict[tuple[int, ...], Statistics] = field(default_factory=dict)

    @property
    def offset(self) -> float:
        return -float(self.counts @ np.log(self.columns.unit))

    @property
    def complete(self) -> bool:
        return bool((self.counts == self.n_subjects).all())

    @property
    def scattered(self) -> bool:
        return bool((self.counts != self.block_sizes[self.columns.block]).any())

    @property
    def cells(self) -> int:
        return self.n_subjects * len(self.counts)

    @property
    def reduced(self) -> "Streamed":
        return self

    @property
    def filled(self) -> Statistics:
        return self.sketch([_DEFAULT_WIDTH] * len(self.block_sizes))

    def total(self, function: Callable[[Statistics], Sequence[Array]]) -> Sequence[Array]:
        """Add up `function`'s arrays over the statistics of each chunk."""
        task = partial(_on_statistics, self.preprocessing, self.columns, function)
        return self.cohort.total(task, add_each)

    def sketch(self, widths: Sequence[int]) -> Statistics:
        """For the starts: all subjects on each block's leading axes, missing cells at the mean."""
        key = tuple(
            np.minimum(np.maximum(widths, _DEFAULT_WIDTH), self.columns.n_features).tolist()
        )
        if key not in self._sketches:
            self._sketches[key] = self._projected(self._leading_axes(key))
        return self._sketches[key].sketch(widths)

    def _leading_axes(self, widths: Sequence[int]) -> list[Array]:
        """Randomised subspace iteration (Halko, Martinsson and Tropp, 2011)."""
        rng = np.random.default_rng(0)
        axes = [rng.standard_normal(x) for x in zip(self.columns.n_features, widths, strict=True)]
        for _ in range(_POWER_ITERATIONS):
            axes = [np.linalg.qr(each)[0] for each in self.total(partial(_multiply, axes))]
        return axes

    def _projected(self, axes: list[Array]) -> Statistics:
        columns = self.columns
        task = partial(_project, self.preprocessing, columns, axes)
        rows = self.cohort.total(task).rows().compressed()
        narrow = replace(columns, isotropic=(True,) * len(axes), bases=tuple(axes))
        kept = np.einsum("ij,ij->j", rows.values, rows.values)
        lost = np.bincount(columns.block, self.sum_squares) - np.bincount(narrow.block, kept)
        cells = self.block_sizes * np.array(columns.n_features)
        counts, spread = (x / narrow.widths for x in (cells, lost))
        exact = all(columns.isotropic) and not self.scattered
        squares = kept + spread[narrow.block]
        return Statistics(rows, narrow, counts[narrow.block], squares, self.offset, exact)


def add_each(first: Sequence[Array], second: Sequence[Array]) -> Sequence[Array]:
    return [a + b for a, b in zip(first, second, strict=True)]


def _rows(steps: Preprocessing, columns: Columns, chunk: Chunk) -> Rows:
    values = steps.forward(chunk.values, chunk.design)
    return Rows.of_subjects(np.divide(values, columns.unit, out=values))


def _on_statistics(
    steps: Preprocessing,
    columns: Columns,
    function: Callable[[Statistics], Sequence[Array]],
    chunk: Chunk,
) -> Sequence[Array]:
    rows = _rows(steps, columns, chunk)
    # A subject with no data at all is no subject.
    rows = replace(rows, sizes=rows.sizes * rows.observed.any(axis=1))
    rows.design[:, 0] = rows.sizes[rows.pattern] > 0
    squares = np.einsum("ij,ij->j", rows.values, rows.values)
    return function(Statistics(rows, columns, rows.counts, squares, offset=0.0))


def _multiply(axes: list[Array], part: Statistics) -> list[Array]:
    blocks = [part.rows.values[:, each] for each in part.columns.slices]
    return [values.T @ (values @ each) for values, each in zip(blocks, axes, strict=True)]


def _project(steps: Preprocessing, columns: Columns, axes: list[Array], chunk: Chunk) -> RowSummary:
    rows = _rows(steps, columns, chunk)
    pieces = []
    for part, each in zip(columns.slices, axes, strict=True):
        has = np.asarray(rows.observed[:, part].any(axis=1))[rows.pattern]
        pieces.append(np.where(has[:, None], rows.values[:, part] @ each, np.nan))
    return RowSummary.of(Rows.of_subjects(np.hstack(pieces)))


#: What the solvers take.
AnyStatistics = Statistics | Streamed
