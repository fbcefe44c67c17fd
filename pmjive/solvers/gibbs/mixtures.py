"""The coefficients' priors as scale mixtures of normals, in the solver's units.

A sweep first draws the scales given the coefficients, which leaves those a normal prior. Scales
that are no variables of the PyMC model are forgotten at its end.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from pmjive.backend.ops import whiten
from pmjive.model.scale_mixtures import MatrixT
from pmjive.solvers.gibbs.draw import HorseshoeScales
from pmjive.support.types import Array

#: A block's horseshoes, by name. An update replaces its entry.
Scales = dict[str, HorseshoeScales]


class NormalPrior(NamedTuple):
    """Of each feature's coefficients. Their precision is `shared`, plus a diagonal of its `own`."""

    shared: Array
    own: Array | None = None  # (feature, regressor)
    mean: Array | None = None  # (feature, regressor)

    def log_density(self, coefficients: Array) -> Array:
        """(feature), up to a constant."""
        deviations = coefficients if self.mean is None else coefficients - self.mean
        return np.asarray(-np.vecdot(deviations, self.times_precision(deviations)) / 2)

    def times_precision(self, coefficients: Array) -> Array:
        product: Array = coefficients @ self.shared
        return product if self.own is None else product + self.own * coefficients


class Mixture(ABC):
    @abstractmethod
    def given(self, values: Array, scales: Scales, rng: np.random.Generator) -> NormalPrior:
        """Draw the scales, given the `values` (feature, column) that have this prior."""


class SparseMixture(Mixture):
    """A small scale holds its loading near 0, and the reverse, so they are also drawn together."""

    @abstractmethod
    def column(
        self, c: int, linear: Array, curvature: Array, scales: Scales, rng: np.random.Generator
    ) -> Array:
        """Draw a column's scales with its loadings integrated out, and return their variances.

        The loadings' likelihood is ``exp(linear w - curvature w**2 / 2)``.
        """


class PriorPart(NamedTuple):
    """Some of a block's coefficients, and their prior."""

    positions: Array
    prior: Mixture


def log_evidence(variance: Array, linear: Array, curvature: Array) -> Array:
    """``log E[exp(linear w - curvature w**2 / 2)]``, for ``w ~ Normal(0, variance)``."""
    ratio = 1 + variance * curvature
    return np.asarray((linear**2 * variance / ratio - np.log(ratio)) / 2)


def of_block(
    parts: Sequence[PriorPart], coefficients: Array, scales: Scales, rng: np.random.Generator
) -> NormalPrior:
    """Draw the scales of all of a block's `parts`, and put their normal priors side by side."""
    size = coefficients.shape[1]
    shared = np.zeros((size, size))
    own = np.zeros(coefficients.shape)
    mean = np.zeros(coefficients.shape)
    for positions, mixture in parts:
        part = mixture.given(coefficients[:, positions], scales, rng)
        shared[positions[:, None], positions] = part.shared
        if part.own is not None:
            own[:, positions] = part.own
        if part.mean is not None:
            mean[:, positions] = part.mean
    return NormalPrior(shared, own if own.any() else None, mean if mean.any() else None)


def by_loading(precision: Array, mean: Array | None = None) -> NormalPrior:
    return NormalPrior(np.zeros((precision.shape[1],) * 2), precision, mean)


def wishart_root(degrees: float, size: int, rng: np.random.Generator) -> Array:
    """An upper triangular U, with ``U' U ~ Wishart(degrees, I)``: Bartlett's decomposition."""
    root = rng.standard_normal((size, size)) * (np.arange(size)[:, None] < np.arange(size))
    np.fill_diagonal(root, np.sqrt(rng.chisquare(degrees - np.arange(size))))
    return root


@dataclass(frozen=True, eq=False)
class Fixed(Mixture):
    """A normal prior, or with the precision 0 a flat one."""

    prior: NormalPrior

    @classmethod
    def of(cls, mean: Array, sd: Array) -> "Fixed":
        """Where all features have one precision, their regressions can share their matrices."""
        precision = sd**-2.0
        if np.allclose(precision, precision[0], rtol=1e-12, atol=0):
            return cls(NormalPrior(np.diag(precision[0]), None, mean))
        return cls(by_loading(precision, mean))

    def given(self, values: Array, scales: Scales, rng: np.random.Generator) -> NormalPrior:
        return self.prior


@dataclass(frozen=True, eq=False)
class LaplaceMixture(Mixture):
    """The precision is inverse Gaussian, given the value (Park and Casella, 2008)."""

    mean: Array
    scale: Array

    def given(self, values: Array, scales: Scales, rng: np.random.Generator) -> NormalPrior:
        distance = np.maximum(np.abs(values - self.mean) / self.scale, 1e-6)
        return by_loading(rng.wald(1 / distance, 1.0) / self.scale**2, self.mean)


@dataclass(frozen=True, eq=False)
class StudentMixture(Mixture):
    """The precision is ``Gamma((nu + 1) / 2, (nu scale**2 + (w - mean)**2) / 2)``."""

    mean: Array
    scale: Array
    degrees: Array | float

    def given(self, values: Array, scales: Scales, rng: np.random.Generator) -> NormalPrior:
        squares = self.degrees * self.scale**2 + np.square(values - self.mean)
        return by_loading(rng.chisquare(self.degrees + 1, values.shape) / squares, self.mean)


@dataclass(frozen=True)
class WishartMixture(Mixture):
    """A matrix t prior. The p features' precision is ``Wishart(nu + p, inv(width**2 I + W' W))``.

    Unless the columns are together, each has such a precision by itself.
    """

    law: MatrixT

    def degrees(self, rank: int) -> int:
        """nu."""
        return self.law.degrees + (rank - 1) * self.law.together

    def given(self, values: Array, scales: Scales, rng: np.random.Generator) -> NormalPrior:
        n_features, rank = values.shape
        degrees = self.degrees(rank) + n_features
        scatter = values.T @ values + self.law.width**2 * np.eye(rank)
        if not self.law.together:
            return NormalPrior(np.diag(rng.chisquare(degrees, rank) / scatter.diagonal()))
        root = wishart_root(degrees, rank, rng) @ whiten(scatter)
        return NormalPrior(root.T @ root)


@dataclass(frozen=True, eq=False)
class SpikeAndSlab(SparseMixture):
    """Each loading comes from a narrow or a wide normal distribution. All arrays are by column."""

    slab: Array  # the probability of the wide one
    narrow: Array  # the variances
    wide: Array

    def given(self, values: Array, scales: Scales, rng: np.random.Generator) -> NormalPrior:
        log_odds = values**2 * (1 / self.narrow - 1 / self.wide) + np.log(self.narrow / self.wide)
        in_slab = rng.random(values.shape) < expit(logit(self.slab) + log_odds / 2)
        return by_loading(1 / np.where(in_slab, self.wide, self.narrow))

    def column(
        self, c: int, linear: Array, curvature: Array, scales: Scales, rng: np.random.Generator
    ) -> Array:
        log_odds = log_evidence(self.wide[c], linear, curvature)
        log_odds -= log_evidence(self.narrow[c], linear, curvature)
        in_slab = rng.random(len(linear)) < expit(logit(self.slab[c]) + log_odds)
        return np.where(in_slab, self.wide[c], self.narrow[c])
