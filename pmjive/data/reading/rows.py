"""Rows of data sorted by their pattern of missing cells, and their lossless compression.

The likelihood depends on the subjects of one pattern only through the cross-products of
``[1, covariates, features]``. Any matrix with the same cross-products can stand in for them, and
one with a row for each column always exists. Its first column, the *weight*, takes the place of
the ones: it says how much of the mean a row contains. Everything downstream works on such rows
and need not know whether they are subjects or summaries of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from pmjive.support.types import Array


@dataclass(frozen=True)
class Rows:
    values: Array  # (row, feature); 0 where missing
    design: Array  # (row, term): the weight, then the covariates
    pattern: Array  # (row): index into `observed`
    observed: Array  # (pattern, feature), boolean
    sizes: Array  # (pattern): how many subjects have it
    #: (pattern, feature): factors on the noise variances, by which `values` have been divided. Rows
    #: that have them are final: they are neither regrouped nor compressed.
    scales: Array | None = None

    @classmethod
    def of_subjects(cls, values: Array, design: Array | None = None) -> "Rows":
        """One row a subject, in the given order, from values that are NaN where missing."""
        design = np.ones((len(values), 1)) if design is None else design
        if not np.isnan(values.sum()):
            observed = np.ones((1, values.shape[1]), dtype=bool)
            pattern = np.zeros(len(values), dtype=np.int64)
            return cls(values, design, pattern, observed, np.array([len(values)]))
        present = ~np.isnan(values)
        observed, pattern = distinct_rows(present)
        return cls(np.where(present, values, 0.0), design, pattern, observed, np.bincount(pattern))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """One after the other, each with its own patterns."""
        offsets = np.cumsum([0] + [len(part.sizes) for part in parts])
        scales = [part.scales for part in parts if part.scales is not None]
        return cls(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.design for part in parts]),
            np.concatenate([part.pattern + offsets[i] for i, part in enumerate(parts)]),
            np.concatenate([part.observed for part in parts]),
            np.concatenate([part.sizes for part in parts]),
            np.concatenate(scales) if scales else None,
        )

    def scaled(self, scales: Array) -> "Rows":
        """With these factors on the noise variances, by feature or by pattern and feature."""
        scales = np.broadcast_to(scales, self.observed.shape)
        return replace(self, values=self.values / scales[self.pattern], scales=scales)

    @property
    def weight(self) -> Array:
        return self.design[:, 0]

    @property
    def complete(self) -> bool:
        return bool(self.observed.all())

    @property
    def counts(self) -> Array:
        """How many subjects have each feature."""
        return np.einsum("g,gj->j", self.sizes.astype(float), self.observed)

    def masked(self, values: Array) -> Array:
        """Zero, in place, the cells of `values` that are missing in these rows."""
        if not self.complete:
            values *= self.observed[self.pattern]
        return values

    def regrouped(self, values: Array, observed: Array) -> "Rows":
        """The same rows with new columns. Equal patterns merge, and empty ones go."""
        patterns, merged = distinct_rows(observed)
        used = np.asarray(patterns.any(axis=1))
        pattern = merged[self.pattern]
        order: Array | slice = slice(None)
        if len(patterns) > 1:
            order = np.flatnonzero(used[pattern])
            order = order[np.argsort(pattern[order], kind="stable")]
        sizes = np.bincount(merged, weights=self.sizes).astype(np.int64)
        renumbered = (np.cumsum(used) - 1)[pattern[order]]
        return Rows(values[order], self.design[order], renumbered, patterns[used], sizes[used])

    def compressed(self) -> "Rows":
        """Replace the rows of each pattern by fewer, where it has more rows than columns."""
        if not self._compressible().any():
            return self
        return RowSummary.of(self).rows()

    def _compressible(self) -> Array:
        n_rows = np.bincount(self.pattern, minlength=len(self.observed))
        return n_rows > self.observed.sum(axis=1) + self.design.shape[1]


@dataclass(frozen=True)
class _Moments:
    """Centred cross-products of ``[covariates, observed features]`` for one pattern."""

    size: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, size: int, weight: Array, columns: Array) -> "_Moments":
        """Summarise `columns`, which is overwritten."""
        # Subtracting one of the rows first keeps a huge offset from costing any digits, and
        # leaves a constant feature exactly zero.
        anchor = int(np.argmax(weight))
        origin = columns[anchor] / weight[anchor]
        columns -= (
            origin if len(columns) == size and (weight == 1).all() else np.outer(weight, origin)
        )
        mean = weight @ columns / size
        return cls(size, origin + mean, columns.T @ columns - size * np.outer(mean, mean))

    def __add__(self, other: "_Moments") -> "_Moments":
        size = self.size + other.size
        step = other.mean - self.mean
        between = np.outer(step * (self.size * other.size / size), step)
        return _Moments(
            size, self.mean + step * (other.size / size), self.scatter + other.scatter + between
        )

    def factor(self) -> Array:
        """Rows ``[weight, covariates, features]`` with these cross-products."""
        root = np.zeros((0, len(self.mean)))
        spread = np.sqrt(np.maximum(np.diag(self.scatter), 0))
        if spread.any():
            unit = np.where(spread > 0, spread, 1)
            upper, pivots, rank, _ = lapack.dpstrf(self.scatter / unit / unit[:, None])
            root = np.triu(upper[:rank])[:, np.argsort(pivots)] * spread
        first = np.sqrt(self.size) * np.concatenate([[1.0], self.mean])
        return np.vstack([first, np.column_stack([np.zeros(len(root)), root])])


@dataclass(frozen=True)
class RowSummary:
    """What is kept of chunks of rows: moments for common patterns, the rows for rare ones.

    Summaries add up, so a data set of any length is summarised in one pass.
    """

    moments: dict[bytes, _Moments]
    loose: tuple[Rows, ...]

    @classmethod
    def of(cls, rows: Rows) -> "RowSummary":
        common = rows._compressible()
        moments = {}
        for g in np.flatnonzero(common):
            members = slice(None) if len(common) == 1 else rows.pattern == g
            values = rows.values[members]
            values = values if rows.observed[g].all() else values[:, rows.observed[g]]
            columns = np.concatenate([rows.design[members, 1:], values], axis=1)
            moments[rows.observed[g].tobytes()] = _Moments.of(
                int(rows.sizes[g]), rows.weight[members], columns
            )
        if common.all() or not common.any():
            return cls(moments, () if common.all() else (rows,))
        rare = ~common[rows.pattern]
        pattern = (np.cumsum(~common) - 1)[rows.pattern[rare]]
        loose = Rows(
            rows.values[rare],
            rows.design[rare],
            pattern,
            rows.observed[~common],
            rows.sizes[~common],
        )
        return cls(moments, (loose,))

    def __add__(self, other: "RowSummary") -> "RowSummary":
        moments = dict(self.moments)
        for key, more in other.moments.items():
            moments[key] = moments[key] + more if key in moments else more
        return RowSummary(moments, self.loose + other.loose)

    @property
    def cells(self) -> int:
        held = [each.scatter for each in self.moments.values()] + [x.values for x in self.loose]
        return sum(array.size for array in held)

    def rows(self) -> Rows:
        """All that was summarised, as rows sorted by pattern."""
        return _concatenate([*self._stand_ins(), *self.loose])

    def _stand_ins(self) -> Iterator[Rows]:
        for key, moments in self.moments.items():
            observed = np.frombuffer(key, dtype=bool)
            factor = moments.factor()
            n_terms = factor.shape[1] - int(observed.sum())
            values = np.zeros((len(factor), len(observed)))
            values[:, observed] = factor[:, n_terms:]
            pattern = np.zeros(len(factor), dtype=np.int64)
            yield Rows(
                values, factor[:, :n_terms], pattern, observed[None], np.array([moments.size])
            )


def with_scales(values: Array, site: Array, site_noise: Array) -> Rows:
    """One row a subject, whose noise variances have its site's factors (site, feature)."""
    rows = Rows.of_subjects(values)
    keys = rows.pattern * len(site_noise) + site
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    observed = rows.observed[rows.pattern[first]]
    rows = Rows(rows.values, rows.design, pattern, observed, np.bincount(pattern))
    return rows.scaled(site_noise[site[first]])


def distinct_rows(flags: Array) -> tuple[Array, Array]:
    """The distinct rows of a boolean matrix in order of appearance, and each row's index."""
    if (flags == flags[:1]).all():
        return flags[:1], np.zeros(len(flags), dtype=np.int64)
    packed = np.ascontiguousarray(np.packbits(flags, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return flags[first[order]], np.argsort(order)[index].astype(np.int64)


def _concatenate(parts: Sequence[Rows]) -> Rows:
    rows = parts[0] if len(parts) == 1 else Rows.joined(parts)
    return rows.regrouped(rows.values, rows.observed)
