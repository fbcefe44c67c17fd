"""Priors on loadings that are scale mixtures of normals, as a variational fit takes them.

With the scales' posterior at its best, such a prior enters the ELBO as its own log density, with
the loadings' squares replaced by their expectations. The loadings then see a normal prior whose
precision is minus twice the derivative in those squares (Palmer, Wipf, Kreutz-Delgado and Rao,
2006). Everything is in the solver's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pmjive.components.orientation import Symmetry
from pmjive.support.types import Array

# A flat prior's precision. It only keeps a matrix invertible.
_NEARLY_FLAT = 1e-8
# The horseshoe's scales, from far below any standard error to far beyond its slab.
_SCALES = np.geomspace(1e-5, 1e2, 57)


class Bound(NamedTuple):
    log_density: float
    #: The precision of a feature's loadings is this matrix, plus a diagonal of its `own`.
    shared: Array
    own: Array | None = None  # (feature, component)


class ScaleMixture(ABC):
    symmetry = Symmetry()

    @abstractmethod
    def bound(self, squares: Array, second: Array) -> Bound:
        """Given ``E[w**2]`` (feature, component), and ``E[W' W]`` (component, component)."""


class FlatLoadings(ScaleMixture):
    def bound(self, squares: Array, second: Array) -> Bound:
        return Bound(0.0, _NEARLY_FLAT * np.eye(len(second)))


@dataclass(frozen=True, eq=False)
class NormalLoadings(ScaleMixture):
    """Each feature's are ``Normal(0, covariance)``, which may be all but singular."""

    covariance: Array
    symmetry = Symmetry(False, False, False)

    def bound(self, squares: Array, second: Array) -> Bound:
        covariance = self.covariance + _NEARLY_FLAT * np.eye(len(second))
        precision = np.linalg.inv(covariance)
        log_det = np.linalg.slogdet(2 * np.pi * covariance)[1]
        return Bound(-float(np.vdot(precision, second) + len(squares) * log_det) / 2, precision)


@dataclass(frozen=True)
class MatrixT(ScaleMixture):
    """``p(W)`` is proportional to ``|I + W' W / width**2| ** -power``.

    Unless the columns are `together`, each has that density by itself.
    """

    scale: float
    degrees: int
    together: bool

    @property
    def symmetry(self) -> Symmetry:  # type: ignore[override]
        return Symmetry(rotate=self.together)

    @property
    def width(self) -> float:
        return float(np.sqrt(self.degrees) * self.scale)

    def constants(self, n_features: int, rank: int) -> tuple[float, float]:
        """The power, and the logarithm of the normalising constant at a width of 1."""
        size = rank if self.together else 1
        power = (self.degrees + n_features + size - 1) / 2
        prior_power = (self.degrees + size - 1) / 2
        normaliser = special.multigammaln(power, size) - special.multigammaln(prior_power, size)
        normaliser -= n_features * size * np.log(np.pi) / 2
        return power, float(normaliser * rank / size)

    def bound(self, squares: Array, second: Array) -> Bound:
        power, normaliser = self.constants(*squares.shape)
        second = second if self.together else np.diag(np.diag(second))
        scatter = np.eye(len(second)) + second / self.width**2
        log_density = normaliser - squares.size * np.log(self.width)
        log_density -= power * np.linalg.slogdet(scatter)[1]
        return Bound(float(log_density), 2 * power * np.linalg.inv(scatter) / self.width**2)


@dataclass(frozen=True)
class RegularisedHorseshoe(ScaleMixture):
    """A loading has the precision ``1 + 1 / s**2``, and s is half-Cauchy with its column's scale.

    That scale is half-t with 2 degrees of freedom. Both are summed over a grid.
    """

    global_scale: float
    symmetry = Symmetry(rotate=False)

    def bound(self, squares: Array, second: Array) -> Bound:
        precisions = 1 + _SCALES**-2
        likelihood = np.sqrt(precisions / (2 * np.pi)) * np.exp(
            -squares[..., None] * precisions / 2
        )
        local, overall = self._weights
        given_overall = likelihood @ local + 1e-300  # (feature, component, overall scale)
        log_joint = np.log(overall) + np.log(given_overall).sum(axis=0)
        expected = (likelihood * precisions) @ local / given_overall
        own = np.vecdot(expected, special.softmax(log_joint, axis=-1))
        log_density = float(special.logsumexp(log_joint, axis=-1).sum())
        return Bound(log_density, np.zeros(second.shape), own)

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """Of each local scale given each overall one, and of the overall ones."""
        ratio = _SCALES[:, None] / _SCALES
        local = ratio / (1 + ratio**2)
        overall = _SCALES * stats.t.pdf(_SCALES / self.global_scale, 2)
        return local / local.sum(axis=0), overall / overall.sum()


@dataclass(frozen=True, eq=False)
class IndependentLoadings(ScaleMixture):
    """Each by itself, as a user's normal, Laplace or t prior has them."""

    #: Gives the log density of some loadings, and its gradient.
    density: Callable[[Array], tuple[float, Array]]
    symmetry = Symmetry(rotate=False, permute=False)

    def bound(self, squares: Array, second: Array) -> Bound:
        sizes = np.sqrt(squares).clip(_NEARLY_FLAT)
        log_density, gradient = self.density(sizes)
        return Bound(log_density, np.zeros(second.shape), -gradient / sizes)
