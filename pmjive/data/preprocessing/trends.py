"""A trend in the time or in a covariate: a natural cubic spline, linear beyond its outer knots."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from pmjive.support.types import Array

# Five knots are enough for nearly any smooth trend (Harrell, 2015, section 2.4.6).
_KNOTS = 5


class Trend(NamedTuple):
    knots: Array  # none if the time never varies
    #: (knot, term): turns the spline's columns into centred terms that are orthonormal. The first
    #: term is linear.
    contrasts: Array

    @classmethod
    def of(cls, time: Array) -> "Trend":
        """With knots at a few distinct times, or else at the quantiles from 5 to 95%."""
        knots = np.unique(time)
        if len(knots) > _KNOTS:
            inner = np.unique(np.quantile(time, np.linspace(0.05, 0.95, _KNOTS), method="nearest"))
            knots = inner if len(inner) > 1 else knots[[0, -1]]
        if len(knots) < 2:
            return cls(knots[:0], np.zeros((0, 0)))
        root = np.linalg.qr(_spline(time, knots) / np.sqrt(len(time)), mode="r")
        return cls(knots, (np.linalg.inv(root) * np.sign(np.diag(root)))[:, 1:])

    def at(self, time: Array) -> Array:
        """(row, term)."""
        if not len(self.knots):
            return np.zeros((len(time), 0))
        return _spline(time, self.knots) @ self.contrasts


def _spline(time: Array, knots: Array) -> Array:
    """(row, knot): the natural splines that have the values of `_columns_at` at the knots."""
    spline = CubicSpline(knots, _columns_at(knots), bc_type="natural")
    inside = time.clip(knots[0], knots[-1])
    return np.asarray(spline(inside) + spline(inside, 1) * (time - inside)[:, None])


def _columns_at(knots: Array) -> Array:
    """1, t and truncated powers (Hastie, Tibshirani and Friedman, 2009, 5.2.1), as files have."""
    knots = (knots - knots[0]) / np.ptp(knots)
    t = knots[:, None]
    cubes = np.maximum(t - knots, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (1 - knots[:-1])
    return np.hstack([t**0, t, d[:, :-1] - d[:, -1:]])
