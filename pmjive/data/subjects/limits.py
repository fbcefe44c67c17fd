"""The limits of measurement. A value at or beyond its limit is *censored*, and says only that."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmjive.support.types import Array

#: A value this close to its limit, relatively, is at it: logarithms differ in their last digits.
ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Limits:
    """Each array is (row, all features), or has one row for all. Infinity stands for no limit."""

    lower: Array
    upper: Array

    @classmethod
    def none(cls, n_features: int) -> "Limits":
        return cls(np.full((1, n_features), -np.inf), np.full((1, n_features), np.inf))

    @classmethod
    def stacked(cls, parts: list[tuple["Limits", int]]) -> "Limits":
        """Of several cohorts, each with its number of rows, one after the other."""
        lower, upper = zip(*(limits.by_cell(n_rows) for limits, n_rows in parts), strict=True)
        return cls(np.vstack(lower), np.vstack(upper))

    def by_cell(self, n_rows: int) -> tuple[Array, Array]:
        shape = n_rows, self.lower.shape[1]
        return np.broadcast_to(self.lower, shape), np.broadcast_to(self.upper, shape)

    def taken(self, rows: Any) -> "Limits":
        return Limits(*(x if len(x) == 1 else x[rows] for x in (self.lower, self.upper)))

    def of_features(self, features: Any) -> "Limits":
        return Limits(self.lower[:, features], self.upper[:, features])

    def clip(self, values: Array) -> Array:
        """With each censored value at its limit exactly."""
        for limit, side in ((self.lower, -1), (self.upper, 1)):
            if np.isfinite(limit).any():
                values = np.where(_reaches(values, limit, side), limit, values)
        return values

    def sides(self, clipped: Array) -> Array:
        """By cell: -1 at a lower limit, 1 at an upper one, and otherwise 0."""
        return np.asarray((clipped == self.upper).astype(np.int8) - (clipped == self.lower))


def _reaches(values: Array, limit: Array, side: int) -> Array:
    """A block in single precision holds its limits only as nearly as it can."""
    exists = np.isfinite(limit)
    finite = np.where(exists, limit, 0.0)
    with np.errstate(over="ignore"):
        single = finite.astype(np.float32)
    threshold = side * finite - ROUNDING * np.abs(finite)
    return np.asarray(exists & ((side * values >= threshold) | (values == single)))
