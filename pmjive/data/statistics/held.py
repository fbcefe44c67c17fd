"""The data as solvers see them: in units of their own spread, with few rows and few columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from pmjive.components.parameters import Parameters
from pmjive.data.reading.rows import Rows
from pmjive.support.types import Array

# The smallest noise variance allowed, as a share of the block's mean variance (isotropic) or the
# feature's variance (diagonal). Below these the likelihood is lost in rounding.
ISOTROPIC_FLOOR = 1e-9
DIAGONAL_FLOOR = 1e-6


@dataclass(frozen=True)
class Columns:
    """How the solver's columns relate to the preprocessed features.

    Features are divided by `unit`, so that no tolerance or floor depends on the user's units. A
    block with a basis is then expressed along those orthonormal axes. Isotropic noise looks the
    same along any axes, so this changes nothing while the loadings lie in their span.
    """

    n_features: tuple[int, ...]
    isotropic: tuple[bool, ...]
    unit: Array  # (feature)
    bases: tuple[Array | None, ...]  # (feature, column) for each block

    @classmethod
    def normalising(
        cls, variance: Array, n_features: Sequence[int], isotropic: Sequence[bool]
    ) -> "Columns":
        parts = np.split(variance, np.cumsum(n_features)[:-1])
        pooled = [
            np.full(len(part), part.mean()) if tied else part
            for part, tied in zip(parts, isotropic, strict=True)
        ]
        unit = np.sqrt(np.concatenate(pooled))
        return cls(tuple(n_features), tuple(isotropic), unit, (None,) * len(parts))

    @cached_property
    def widths(self) -> list[int]:
        return [
            p if basis is None else basis.shape[1]
            for p, basis in zip(self.n_features, self.bases, strict=True)
        ]

    @cached_property
    def slices(self) -> list[slice]:
        return consecutive(self.widths)

    @cached_property
    def block(self) -> Array:
        """The block of each column."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @cached_property
    def tied(self) -> Array:
        """Whether each column's noise is isotropic."""
        return np.array(self.isotropic)[self.block]

    @cached_property
    def floor(self) -> Array:
        return np.where(self.tied, ISOTROPIC_FLOOR, DIAGONAL_FLOOR)

    def at_floor(self, noise: Array) -> Array:
        """Solvers approach the floor ever more slowly, so its neighbourhood counts."""
        return noise <= 10 * self.floor

    def to_features(self, parameters: Parameters) -> Parameters:
        """Parameters of the columns, as parameters of the preprocessed features."""
        return _change_axes(parameters, self.slices, self.bases).rescaled(self.unit)

    def from_features(self, parameters: Parameters) -> Parameters:
        """The inverse of `to_features`; whatever lies outside the axes' span is dropped."""
        bases = [None if basis is None else basis.T for basis in self.bases]
        scaled = parameters.rescaled(1 / self.unit)
        return _change_axes(scaled, consecutive(self.n_features), bases)

    def convert(self, parameters: Parameters, source: "Columns") -> Parameters:
        """Parameters of the `source` columns, as parameters of these."""
        return parameters if source is self else self.from_features(source.to_features(parameters))


@dataclass(frozen=True)
class Statistics:
    """Everything that the likelihood depends on.

    Where a block has fewer columns than features, `counts` and `sum_squares` also carry the cells
    and the variation of the axes left out, spread evenly, since those bear on the noise alone.
    """

    rows: Rows
    columns: Columns
    counts: Array  # (column)
    sum_squares: Array  # (column)
    #: Add to a log-likelihood of the columns for that of the preprocessed features.
    offset: float
    #: False once missing cells have been filled, after which the likelihood is not the data's.
    exact: bool = True

    @classmethod
    def of(cls, rows: Rows, n_features: Sequence[int], isotropic: Sequence[bool]) -> "Statistics":
        """Normalise preprocessed `rows`, whose values are overwritten."""
        counts = rows.counts
        squares = np.einsum("ij,ij->j", rows.values, rows.values)
        columns = Columns.normalising(squares / counts, n_features, isotropic)
        np.divide(rows.values, columns.unit, out=rows.values)
        rows = replace(rows, design=rows.design[:, :1])
        offset = -float(counts @ np.log(columns.unit))
        return cls(rows, columns, counts, squares / columns.unit**2, offset)

    @classmethod
    def of_subjects(
        cls, values: Array, n_features: Sequence[int], isotropic: Sequence[bool]
    ) -> "Statistics":
        """From preprocessed `values`, which are NaN where missing."""
        rows = Rows.of_subjects(values.copy())
        return cls.of(
            rows.regrouped(rows.values, rows.observed).compressed(), n_features, isotropic
        )

    @property
    def n_subjects(self) -> int:
        return int(self.rows.sizes.sum())

    @property
    def complete(self) -> bool:
        return self.rows.complete

    @property
    def cells(self) -> int:
        return self.rows.values.size

    def total(self, function: Callable[["Statistics"], Sequence[Array]]) -> Sequence[Array]:
        """`function`'s sums over all rows. Streamed statistics add them up over chunks."""
        return function(self)

    @cached_property
    def block_sizes(self) -> Array:
        """How many subjects have any of each block."""
        has = [self.rows.observed[:, part].any(axis=1) for part in self.columns.slices]
        return np.array(has) @ self.rows.sizes

    def lacks_cells(self, block: int) -> bool:
        """Whether some subject has part of the block but not all of it."""
        observed = self.rows.observed[:, self.columns.slices[block]]
        return bool((observed != observed[:, :1]).any())

    @cached_property
    def reduced(self) -> "Statistics":
        """The same likelihood, with each isotropic block that lacks no cells on its principal axes.

        Fitted loadings lie in the span of a block's rows, so a wide block loses nothing.
        """
        if self.rows.scales is not None:
            return self
        axes = [
            principal_axes(self.rows.values[:, part])
            if tied and self.columns.bases[k] is None and not self.lacks_cells(k)
            else None
            for k, (part, tied) in enumerate(
                zip(self.columns.slices, self.columns.isotropic, strict=True)
            )
        ]
        return self if all(each is None for each in axes) else self._projected(axes)

    @cached_property
    def filled(self) -> "Statistics":
        """For finding starts: missing cells hold the mean, and absent blocks stay absent."""
        if not any(self.lacks_cells(k) for k in range(len(self.columns.slices))):
            return self.reduced
        rows = self.rows
        block = self.columns.block
        has = np.column_stack([rows.observed[:, part].any(axis=1) for part in self.columns.slices])
        stretch = self.block_sizes[block] / rows.counts  # keeps each feature's variance
        rows = rows.regrouped(rows.values * np.sqrt(stretch), has[:, block]).compressed()
        counts = self.counts * stretch
        squares = self.sum_squares * stretch
        return Statistics(rows, self.columns, counts, squares, self.offset, exact=False).reduced

    def sketch(self, widths: Sequence[int]) -> "Statistics":
        """`filled`, with the loadings of isotropic blocks confined to their leading axes."""
        filled = self.filled
        axes = [
            np.eye(full, width) if basis is not None and width < full else None
            for basis, full, width in zip(
                filled.columns.bases, filled.columns.widths, widths, strict=True
            )
        ]
        return filled if all(each is None for each in axes) else filled._projected(axes)

    def _projected(self, axes: Sequence[Array | None]) -> "Statistics":
        values = []
        observed = []
        counts = []
        squares = []
        bases = []
        for part, basis, new in zip(self.columns.slices, self.columns.bases, axes, strict=True):
            if new is None:
                values.append(self.rows.values[:, part])
                observed.append(self.rows.observed[:, part])
                counts.append(self.counts[part])
                squares.append(self.sum_squares[part])
                bases.append(basis)
                continue
            width = new.shape[1]
            values.append(self.rows.values[:, part] @ new)
            observed.append(np.repeat(self.rows.observed[:, part][:, :1], width, axis=1))
            counts.append(np.full(width, self.counts[part].sum() / width))
            kept = np.einsum("ij,ij->j", values[-1], values[-1])
            squares.append(kept + (self.sum_squares[part].sum() - kept.sum()) / width)
            bases.append(new if basis is None else basis @ new)
        return replace(
            self,
            rows=self.rows.regrouped(np.hstack(values), np.hstack(observed)).compressed(),
            columns=replace(self.columns, bases=tuple(bases)),
            counts=np.concatenate(counts),
            sum_squares=np.concatenate(squares),
        )


def consecutive(lengths: Sequence[int]) -> list[slice]:
    """Slices of these lengths, one after the other."""
    ends = np.cumsum(lengths).tolist()
    return [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]


def principal_axes(values: Array) -> Array:
    """Orthonormal axes that span the rows of `values`, by decreasing variance."""
    n_rows, n_columns = values.shape
    if n_columns <= n_rows:
        axes = linalg.eigh(values.T @ values, driver="evd")[1][:, ::-1]
    else:
        variances, vectors = linalg.eigh(values @ values.T, driver="evd")
        kept = np.flatnonzero(variances > 1e-13 * variances[-1])[::-1]
        axes = values.T @ (vectors[:, kept] / np.sqrt(variances[kept]))
    # LAPACK's signs turn on rounding; seeded starts should not.
    probe = np.sqrt(np.arange(1, n_columns + 1)) @ axes
    axes *= np.where(probe < 0, -1.0, 1.0)
    return np.ascontiguousarray(axes)


def _change_axes(
    parameters: Parameters, slices: Sequence[slice], maps: Sequence[Array | None]
) -> Parameters:
    loadings = []
    noise = []
    mean = []
    for part, matrix in zip(slices, maps, strict=True):
        if matrix is None:
            loadings.append(parameters.loadings[..., part, :])
            noise.append(parameters.noise[..., part])
            mean.append(parameters.mean[..., part])
        else:
            loadings.append(matrix @ parameters.loadings[..., part, :])
            pooled = parameters.noise[..., part].mean(axis=-1, keepdims=True)
            noise.append(np.repeat(pooled, len(matrix), axis=-1))
            mean.append(parameters.mean[..., part] @ matrix.T)
    return Parameters(
        np.concatenate(loadings, axis=-2),
        np.concatenate(noise, axis=-1),
        np.concatenate(mean, axis=-1),
    )
