"""Gaussian data as the variational solver reads them: held, with holes filled, or in passes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pmjive.data.reading.rows import Rows, distinct_rows
from pmjive.data.statistics.held import Statistics
from pmjive.data.statistics.streamed import AnyStatistics, Streamed, add_each
from pmjive.solvers.variational import graphs
from pmjive.solvers.variational.batches import Batch, Cells, condition, summed
from pmjive.solvers.variational.belief import Belief
from pmjive.support.types import Array

# Each pattern of a batch holds a few small matrices at once.
PATTERNS = 1024


class Evidence(NamedTuple):
    """All that one block's update needs of the data."""

    cross: Array  # (feature, R)
    second: Array  # (class, R, R)
    classes: Array  # (feature)
    counts: Array  # (feature)
    squares: Array  # (feature)
    constant: float = 0.0  # to add to the bound


class Sweep(NamedTuple):
    belief: Belief  # a source may have updated a family's parameters
    divergence: float  # of the factors
    second: Array  # (regressor, regressor), over all subjects
    blocks: list[Evidence]


class Source(ABC):
    n_subjects: int
    block_sizes: Array
    others: Sequence[int] = ()  # the blocks that are not Gaussian

    @abstractmethod
    def sweep(self, belief: Belief) -> Sweep:
        """Update the factors, and sum what they say of the parameters."""

    @abstractmethod
    def residuals(self, belief: Belief) -> list[Array]:
        """What the factors leave of each block, in units of noise and 0 where missing."""

    @abstractmethod
    def factors(self, belief: Belief) -> Array:
        """Their means, in the same rows as the residuals."""

    def heed(self, gain: float) -> None:  # noqa: B027
        """Hear what the last iteration did to the bound."""


class Exact(Source):
    def __init__(self, statistics: AnyStatistics) -> None:
        self.statistics, self.slices = statistics, statistics.columns.slices
        self.n_subjects, self.block_sizes = statistics.n_subjects, statistics.block_sizes
        if isinstance(statistics, Streamed):
            widths = statistics.columns.widths
            self.classes = [np.arange(p) * statistics.holes for p in widths]
            graphs.build_for_passes()
        else:
            self.classes = feature_classes(statistics.rows.observed, self.slices)
            self.batches = list(batches_of(statistics.rows, self.slices, self.classes))

    def sweep(self, belief: Belief) -> Sweep:
        if isinstance(self.statistics, Streamed):
            sums = self.statistics.total(partial(_of_chunk, belief, self.classes))
        else:
            sums = _added(belief, self.batches)
        totals = self.statistics.counts, self.statistics.sum_squares
        own = [[x[part] for x in totals] for part in self.slices]
        return sweep_of(belief, sums, self.classes, own)

    def factors(self, belief: Belief) -> Array:
        return self._regressors(belief)[:, belief.n_terms :]

    def _regressors(self, belief: Belief) -> Array:
        return np.concatenate([condition(belief, batch).regressors for batch in self.batches])

    def residuals(self, belief: Belief) -> list[Array]:
        regressors = self._regressors(belief)
        assert isinstance(self.statistics, Statistics)
        rows = self.statistics.rows
        return [
            (rows.values[:, part] - regressors[:, block.columns] @ block.mean.T)
            * np.sqrt(block.precision)
            * rows.observed[:, part][rows.pattern]
            for block, part in zip(belief.blocks, self.slices, strict=True)
        ]


class Filled(Exact):
    """Takes scattered holes for variables, so that a sweep costs as if there were none.

    The bound is looser, by little where holes are few. The search for the structure uses it.
    """

    def __init__(self, statistics: Statistics) -> None:
        self.statistics, self.slices = statistics, statistics.columns.slices
        self.n_subjects, self.block_sizes = statistics.n_subjects, statistics.block_sizes
        rows = statistics.rows
        has = np.column_stack([rows.observed[:, part].any(axis=1) for part in self.slices])
        patterns, merged = distinct_rows(has)
        self.classes = [np.zeros(p, dtype=np.int64) for p in statistics.columns.widths]
        self.holes = [
            np.flatnonzero((has[:, [k]] & ~rows.observed[:, part])[rows.pattern])
            for k, part in enumerate(self.slices)
        ]
        blocks = [
            Cells(rows.values[:, part].copy(), patterns[:, [k]].astype(float), self.classes[k])
            for k, part in enumerate(self.slices)
        ]
        sizes = np.bincount(merged, rows.sizes)
        self.batches = [Batch(rows.design, merged[rows.pattern], sizes, blocks)]

    def sweep(self, belief: Belief) -> Sweep:
        (batch,) = self.batches
        factors, totals = condition(belief, batch), []
        for k, (block, cells) in enumerate(zip(belief.blocks, batch.blocks, strict=True)):
            guess = (factors.regressors[:, block.columns] @ block.mean.T).take(self.holes[k])
            cells.values.ravel()[self.holes[k]] = guess
            missing = self.block_sizes[k] - self.statistics.counts[self.slices[k]]
            squares = np.einsum("ij,ij->j", cells.values, cells.values) + missing / block.precision
            entropy = missing @ np.log(2 * np.pi * np.e / block.precision) / 2
            totals.append([np.full(len(missing), float(self.block_sizes[k])), squares, entropy])
        return sweep_of(belief, summed(belief, batch, factors), self.classes, totals)


def sweep_of(
    belief: Belief,
    sums: Sequence[Array],
    classes: Sequence[Array],
    totals: Sequence[Sequence[Any]],
) -> Sweep:
    blocks = [
        Evidence(sums[2 + 2 * k], sums[3 + 2 * k], classes[k], *own)  # type: ignore[arg-type]
        for k, own in enumerate(totals)
    ]
    return Sweep(belief, float(sums[0]), sums[1], blocks)


def feature_classes(observed: Array, slices: Sequence[slice]) -> list[Array]:
    """Number each block's features by when they are missing; all apart, if most differ."""
    found = [distinct_rows(observed[:, part].T)[1] for part in slices]
    return [np.arange(len(x)) if x.max() > len(x) / 2 else x for x in found]


def batches_of(rows: Rows, slices: Sequence[slice], classes: Sequence[Array]) -> Iterator[Batch]:
    """Split rows by pattern. Their order is kept if they are sorted by it."""
    firsts = [
        part.start + np.unique(x, return_index=True)[1]
        for part, x in zip(slices, classes, strict=True)
    ]
    for start in range(0, len(rows.sizes), PATTERNS):
        some = slice(start, start + PATTERNS)
        chosen = np.flatnonzero((rows.pattern >= some.start) & (rows.pattern < some.stop))
        span = slice(chosen[0], chosen[-1] + 1) if chosen[-1] - chosen[0] < len(chosen) else chosen
        blocks = [
            Cells(rows.values[span, part], rows.observed[some][:, first].astype(float), each)
            for part, first, each in zip(slices, firsts, classes, strict=True)
        ]
        yield Batch(rows.design[span], rows.pattern[span] - start, rows.sizes[some] * 1.0, blocks)


def _added(belief: Belief, batches: Sequence[Batch] | Iterator[Batch]) -> Sequence[Array]:
    return reduce(add_each, (summed(belief, x, condition(belief, x)) for x in batches))  # type: ignore[arg-type]


def _of_chunk(belief: Belief, classes: list[Array], part: Statistics) -> Sequence[Array]:
    return _added(belief, batches_of(part.rows, part.columns.slices, classes))
