"""The data as the variational solver reads them: each source makes one sweep over the rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pmjive.data.reading.rows import Rows, distinct_rows
from pmjive.data.statistics.streamed import add_each
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.model import constants
from pmjive.model.loading_priors import Sums
from pmjive.posterior import conditioning
from pmjive.posterior.conditioning import PATTERNS, Batch, Cells, Conditional, condition, summed
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array


class Sweep(NamedTuple):
    posterior: ParameterPosterior  # a source may have updated a family's parameters
    log_det: float  # of the factors' covariances over their prior's, summed over the subjects
    second: Array  # (regressor, regressor), summed over the subjects
    blocks: list[Sums]


class Source(ABC):
    """`totals` has each block's counts of observed cells, and then their sums of squares."""

    n_subjects: int
    block_sizes: Array
    classes: Sequence[Array]
    totals: Sequence[Sequence[Any]]
    batches: Sequence[Batch] = ()  # none if the data are read in passes
    curved: Sequence[int] = ()  # the blocks that are not Gaussian

    @abstractmethod
    def sweep(self, posterior: ParameterPosterior, rising: bool) -> Sweep:
        """Update the factors, and sum what they say of the parameters.

        `rising` says whether the last iteration raised the ELBO.
        """

    def checkpoint(self) -> Callable[[], None]:
        """A function that undoes what later sweeps change here, for a trial that may fail."""
        return lambda: None

    def residuals(self, posterior: ParameterPosterior) -> list[Array]:
        """Each block's, in units of noise and 0 where missing."""
        found = [condition(posterior, batch) for batch in self.batches]
        blocks = enumerate(posterior.blocks)
        return [np.vstack([self._residuals(k, block, x) for x in found]) for k, block in blocks]

    def _residuals(self, k: int, block: BlockPosterior, found: Conditional) -> Array:
        cells = found.batch.blocks[k]
        weights = cells.weights.take(cells.classes, axis=1)[found.batch.pattern]
        left: Array = cells.values - weights * (found.regressors[:, block.columns] @ block.mean.T)
        typical = (block.information / self.block_sizes[k]).clip(1e-12)
        left *= block.precision / np.sqrt(typical)
        if k not in self.curved:
            return left
        # Rows differ in their noise too, as by sequencing depth, which would pass for factors
        # (Landa, Zhang and Kluger, 2022). And a rare count's residual is large by itself.
        left /= np.sqrt(weights @ (1 / typical) / len(typical)).clip(1e-12)[:, None]
        return left.clip(-constants.REACH, constants.REACH, out=left)

    def _sweep(
        self, posterior: ParameterPosterior, sums: Sequence[Array], totals: Sequence[Any]
    ) -> Sweep:
        parts = zip(sums[2::2], sums[3::2], self.classes, totals, strict=True)
        blocks = [Sums(cross, second, classes, *x) for cross, second, classes, x in parts]
        return Sweep(posterior, float(sums[0]), sums[1], blocks)


class Held(Source):
    """Gaussian rows in memory, which may stand in for many more subjects."""

    def __init__(self, rows: Rows, slices: Sequence[slice]) -> None:
        self.rows, self.slices, self.n_subjects = rows, slices, int(rows.sizes.sum())
        self.has = np.column_stack([rows.observed[:, part].any(axis=1) for part in slices])
        self.block_sizes = rows.sizes @ self.has
        totals = rows.counts, np.einsum("ij,ij->j", rows.values, rows.values)
        self.totals = [[x[part] for x in totals] for part in slices]
        self.classes = [conditioning.feature_classes(rows.observed[:, part]) for part in slices]
        self.batches = list(_batches(rows, slices, self.classes))

    def sweep(self, posterior: ParameterPosterior, rising: bool) -> Sweep:
        return self._sweep(posterior, _added(posterior, self.batches), self.totals)

    def quickest(self) -> "Held":
        """Itself, or if a few scattered cells are missing, the same with those filled."""
        possible = self.block_sizes @ [len(x) for x in self.classes]
        missing = 1 - self.rows.counts.sum() / possible
        return Filled(self) if 0 < missing < constants.FEW_MISSING else self


class Filled(Held):
    """Takes missing cells for variables, ``q(x) = Normal(E[eta], 1 / tau)``.

    A sweep then costs as if none were missing, and its ELBO is a looser bound.
    """

    def __init__(self, exact: Held) -> None:
        vars(self).update(vars(exact))
        rows, (patterns, merged) = self.rows, distinct_rows(self.has)
        self.classes = [0 * x for x in exact.classes]
        self.missing = [
            np.flatnonzero((self.has[:, [k]] & ~rows.observed[:, part])[rows.pattern])
            for k, part in enumerate(self.slices)
        ]
        blocks = [
            Cells(rows.values[:, part].copy(), patterns[:, [k]].astype(float), self.classes[k])
            for k, part in enumerate(self.slices)
        ]
        sizes = np.bincount(merged, rows.sizes)
        self.batches = [Batch(rows.design, merged[rows.pattern], sizes, blocks)]

    def sweep(self, posterior: ParameterPosterior, rising: bool) -> Sweep:
        found, totals = condition(posterior, self.batches[0]), []
        for k, (block, cells) in enumerate(zip(posterior.blocks, found.batch.blocks, strict=True)):
            guess = (found.regressors[:, block.columns] @ block.mean.T).take(self.missing[k])
            cells.values.ravel()[self.missing[k]] = guess
            missing = self.block_sizes[k] - self.totals[k][0]
            squares = np.einsum("ij,ij->j", cells.values, cells.values) + missing / block.precision
            entropy = missing @ np.log(2 * np.pi * np.e / block.precision) / 2
            totals.append([missing + self.totals[k][0], squares, entropy])
        return self._sweep(posterior, summed(posterior, found), totals)


class InPasses(Source):
    """Gaussian data that are read again, chunk by chunk, in every sweep."""

    def __init__(self, cohort: Cohort, rows_of: Callable[[Chunk], Rows], statistics: Any) -> None:
        self.cohort, self.rows_of, self.slices = cohort, rows_of, statistics.columns.slices
        self.n_subjects, self.block_sizes = statistics.n_subjects, statistics.block_sizes
        self.classes = [np.arange(p) * statistics.scattered for p in statistics.columns.widths]
        self.totals = [[statistics.counts[x], statistics.sum_squares[x]] for x in self.slices]

    def sweep(self, posterior: ParameterPosterior, rising: bool) -> Sweep:
        task = partial(_of_chunk, posterior, self.rows_of, self.slices, self.classes)
        return self._sweep(posterior, self.cohort.total(task, _add_any), self.totals)


def _batches(rows: Rows, slices: Sequence[slice], classes: Sequence[Array]) -> Iterator[Batch]:
    """Split rows that are sorted by pattern."""
    firsts = [
        part.start + np.unique(x, return_index=True)[1]
        for part, x in zip(slices, classes, strict=True)
    ]
    for start in range(0, len(rows.sizes), PATTERNS):
        some = slice(start, start + PATTERNS)
        span = slice(*rows.pattern.searchsorted([some.start, some.stop]))
        blocks = [
            Cells(rows.values[span, part], rows.observed[some][:, first].astype(float), each)
            for part, first, each in zip(slices, firsts, classes, strict=True)
        ]
        yield Batch(rows.design[span], rows.pattern[span] - start, rows.sizes[some] * 1.0, blocks)


def _add_any(first: Sequence[Array], second: Sequence[Array]) -> Sequence[Array]:
    """Rows without any data have no sums."""
    return add_each(first, second) if first and second else first or second


def _added(posterior: ParameterPosterior, batches: Iterable[Batch]) -> Sequence[Array]:
    return reduce(_add_any, (summed(posterior, condition(posterior, x)) for x in batches), ())  # type: ignore[arg-type]


def _of_chunk(
    posterior: ParameterPosterior,
    rows_of: Callable[[Chunk], Rows],
    slices: Sequence[slice],
    classes: Sequence[Array],
    chunk: Chunk,
) -> Sequence[Array]:
    return _added(posterior, _batches(rows_of(chunk), slices, classes))
