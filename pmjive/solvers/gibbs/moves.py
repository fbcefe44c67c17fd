"""Moves along the directions that the likelihood cannot see (Liu and Sabatti, 2000).

Scores given loadings, and loadings given scores, are each known far better than either is alone, so
alternating between them crawls. These moves change both and leave every linear predictor as it is,
so only the priors and the Jacobian decide them. A turn between groups is the exception.

    shear    z_c + T t,  C - w_c t'     for the regressors T that all of factor c's blocks have
    scale    z_c s,      w_c / s
    turn     Z Q,        W Q            for a rotation Q; see `turning`
    reshape  Z Q,        W inv(Q)'      for a group, along with its matrix t prior's precision
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from pmjive.backend.ops import whiten
from pmjive.solvers.gibbs.metropolis import slice_step
from pmjive.solvers.gibbs.mixtures import NormalPrior, wishart_root
from pmjive.solvers.gibbs.people import LevelSum
from pmjive.support.types import Array

# The bracket for a log scale, in standard deviations. Slice sampling then nearly draws afresh.
_BRACKET = 16.0


class Quadratic(NamedTuple):
    """A prior's log density as ``linear' x - x' matrix x / 2``."""

    matrix: Array
    linear: Array


class Torque(NamedTuple):
    """A prior's log density at rotated values X, and ``X' G`` for its gradient G in them."""

    log_density: float
    matrix: Array  # (factor, factor)


class Place(NamedTuple):
    """Where a factor and its sources stand among the coefficients of one table."""

    table: int
    position: int
    sources: Array


class Shear(NamedTuple):
    regressor: int  # the factor's position among the terms and the factors
    sources: Array  # and theirs
    places: tuple[Place, ...]


def shears(
    columns: Sequence[Array], free: Sequence[Array], movable: Array, usable: Array
) -> list[Shear]:
    """One for each regressor that is `movable` and whose coefficients are all free to follow.

    Each table has coefficients on its `columns`, and draws those at the positions `free`. A shear's
    sources are the `usable` regressors on which all of its tables do that.
    """
    drawn = [each[positions] for each, positions in zip(columns, free, strict=True)]
    planned = []
    for regressor in np.flatnonzero(movable).tolist():
        tables = [i for i, each in enumerate(columns) if regressor in each]
        if not all(regressor in drawn[i] for i in tables):
            continue
        sources = np.setdiff1d(np.flatnonzero(usable), regressor)
        for i in tables:
            sources = np.intersect1d(sources, drawn[i])
        places = tuple(
            Place(i, int(columns[i].searchsorted(regressor)), columns[i].searchsorted(sources))
            for i in tables
        )
        planned.append(Shear(regressor, sources, places))
    return planned


class CoefficientTable:
    """One block's coefficients, or the outcome's, under their normal prior."""

    def __init__(
        self, coefficients: Array, n_terms: int, factors: Array, prior: NormalPrior
    ) -> None:
        self.by_regressor = coefficients.T.copy()
        self.n_terms = n_terms
        self.factors = factors
        self.square = factors[:, None], factors  # its part of a (factor, factor) matrix
        self.prior = prior
        self.pull = None if prior.mean is None else prior.times_precision(prior.mean).T

    def in_shear(self, place: Place) -> Quadratic:
        """In t."""
        shared, own, _ = self.prior
        loadings = self.by_regressor[place.position]
        matrix = (loadings @ loadings) * shared
        linear = shared @ (self.by_regressor @ loadings)
        if own is not None:
            matrix += np.diag(np.square(loadings) @ own)
            linear += (own.T * self.by_regressor) @ loadings
        if self.pull is not None:
            linear -= self.pull @ loadings
        return Quadratic(_square(matrix, place.sources), linear[place.sources])

    def shear(self, place: Place, step: Array) -> None:
        self.by_regressor[place.sources] -= step[:, None] * self.by_regressor[place.position]

    def turned(self, rotation: Array) -> Torque:
        """By a rotation of its own factors. No prior ties a loading to a term's coefficient."""
        shared, own, _ = self.prior
        q = self.n_terms
        loadings = rotation.T @ self.by_regressor[q:]
        pushed = shared[q:, q:] @ loadings
        if own is not None:
            pushed += own.T[q:] * loadings
        pull = 0.0 if self.pull is None else self.pull[q:]
        return Torque(float(np.vdot(loadings, pull - pushed / 2)), loadings @ (pull - pushed).T)

    def transform(self, inverse: Array) -> None:
        """Follow its own factors' scores, which are multiplied by the inverse of this."""
        loadings = self.by_regressor[self.n_terms :]
        loadings[...] = inverse @ loadings

    def in_scale(self) -> Quadratic:
        """In the multipliers of its columns."""
        shared, own, _ = self.prior
        matrix = shared * (self.by_regressor @ self.by_regressor.T)
        if own is not None:
            matrix += np.diag(np.vecdot(own.T, np.square(self.by_regressor)))
        if self.pull is None:
            return Quadratic(matrix, np.zeros(len(matrix)))
        return Quadratic(matrix, np.vecdot(self.pull, self.by_regressor))


class Scores(Protocol):
    """The terms and the scores side by side, under the scores' prior."""

    dimension: int  # of one factor's values, for the Jacobian

    def in_shear(self, shear: Shear) -> Quadratic: ...

    def shear(self, shear: Shear, step: Array) -> None: ...

    def in_scale(self) -> Quadratic:
        """In the multipliers of the factors."""

    def turned(self, rotation: Array) -> Torque: ...

    def transform(self, matrix: Array) -> None:
        """Multiply the scores by this (factor, factor)."""

    def moved(self) -> Array:
        """(row, factor): the scores after all moves."""


class RowScores:
    """Independent rows need only their cross-products, and one product at the end."""

    def __init__(self, terms: Array, scores: Array, mean: Array | None, precision: Array) -> None:
        self.dimension = len(scores)
        self.factors = slice(terms.shape[1], terms.shape[1] + len(precision))
        self.columns = np.hstack([terms, scores] if mean is None else [terms, scores, mean])
        size = self.columns.shape[1]
        deviations = np.eye(size)[self.factors]
        if mean is not None:
            deviations[:, self.factors.stop :] = -np.eye(len(precision))
        self.precision = deviations.T @ precision @ deviations
        self.second = self.columns.T @ self.columns
        self.change = np.eye(size)  # each row makes one column of the original ones

    def in_shear(self, shear: Shear) -> Quadratic:
        rows = self.second.take(shear.sources, 0)
        precision = self.precision[shear.regressor]
        return Quadratic(
            precision[shear.regressor] * rows.take(shear.sources, 1), -rows @ precision
        )

    def shear(self, shear: Shear, step: Array) -> None:
        c = shear.regressor
        added = step @ self.second.take(shear.sources, 0)
        self.second[c] += added
        self.second[:, c] += added
        self.second[c, c] += step @ added[shear.sources]
        self.change[c] += step @ self.change.take(shear.sources, 0)

    def in_scale(self) -> Quadratic:
        by_pair = (self.precision * self.second)[self.factors]
        return Quadratic(by_pair[:, self.factors], -by_pair[:, self.factors.stop :].sum(axis=1))

    def turned(self, rotation: Array) -> Torque:
        product = self._second_after(rotation) @ self.precision
        return Torque(-float(np.trace(product)) / 2, -product[self.factors, self.factors])

    def transform(self, matrix: Array) -> None:
        self.second = self._second_after(matrix)
        self.change[self.factors] = matrix.T @ self.change[self.factors]

    def _second_after(self, matrix: Array) -> Array:
        second = self.second.copy()
        second[:, self.factors] = second[:, self.factors] @ matrix
        second[self.factors] = matrix.T @ second[self.factors]
        return second

    def moved(self) -> Array:
        return np.asarray(self.columns @ self.change[self.factors].T)


class PeopleScores:
    """The scores, or one part of them, over people's visits, less their prior mean."""

    def __init__(self, terms: Array, scores: Array, prior: LevelSum) -> None:
        self.dimension = prior.dimension
        self.n_terms = terms.shape[1]
        self.columns = np.hstack([terms, scores])
        self.prior = prior

    def in_shear(self, shear: Shear) -> Quadratic:
        factor = shear.regressor - self.n_terms
        sources = self.columns[:, shear.sources]
        gradient = self.prior.of_factor[factor] @ self.moved().ravel()
        return Quadratic(
            sources.T @ (self.prior.within_factor[factor] @ sources), -gradient @ sources
        )

    def shear(self, shear: Shear, step: Array) -> None:
        self.columns[:, shear.regressor] += self.columns[:, shear.sources] @ step

    def in_scale(self) -> Quadratic:
        scores = self.moved()
        apart = (scores[:, :, None] * np.eye(scores.shape[1])).reshape(scores.size, -1)
        return Quadratic(apart.T @ (self.prior.precision @ apart), np.zeros(scores.shape[1]))

    def turned(self, rotation: Array) -> Torque:
        scores = self.moved() @ rotation
        matrix = -scores.T @ (self.prior.precision @ scores.ravel()).reshape(scores.shape)
        return Torque(float(np.trace(matrix)) / 2, matrix)

    def transform(self, matrix: Array) -> None:
        self.columns[:, self.n_terms :] = self.moved() @ matrix

    def moved(self) -> Array:
        return self.columns[:, self.n_terms :]


def apply_shear(
    shear: Shear,
    parts: Sequence[Scores],
    tables: Sequence[CoefficientTable],
    rng: np.random.Generator,
) -> None:
    """The Jacobian is 1, and so t is normal. The scores are the sum of the independent `parts`."""
    if not len(shear.sources):
        return
    terms = [part.in_shear(shear) for part in parts]
    terms += [tables[place.table].in_shear(place) for place in shear.places]
    matrix, linear = terms[0]
    for term in terms[1:]:
        matrix += term.matrix
        linear += term.linear
    root, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
    if failed:  # the sources are collinear, and a move is never needed for exactness
        return
    step = lapack.dpotrs(root, linear + root @ rng.standard_normal(len(linear)), lower=1)[0]
    for part in parts:
        part.shear(shear, step)
    for place in shear.places:
        tables[place.table].shear(place, step)


def drawn_scales(
    factors: Sequence[int],
    parts: Sequence[Scores],
    tables: Sequence[CoefficientTable],
    rng: np.random.Generator,
) -> Array:
    """(factor): the multipliers s of the scores, which stay 1 but for these `factors`.

    For n scores and p loadings, log s has the density ``s**(n - p)`` times the two priors.
    """
    of_parts = [part.in_scale() for part in parts]
    of_scores = Quadratic(*(np.sum(field, axis=0) for field in zip(*of_parts, strict=True)))
    rank = len(of_scores.linear)
    of_loadings = Quadratic(np.zeros((rank, rank)), np.zeros(rank))
    n_scores = sum(part.dimension for part in parts)
    n_loadings = np.zeros(rank)
    for table in tables:
        own = table.factors
        n_terms = table.n_terms
        matrix, linear = table.in_scale()
        of_loadings.matrix[table.square] += matrix[n_terms:, n_terms:]
        of_loadings.linear[own] += linear[n_terms:]
        n_loadings[own] += table.by_regressor.shape[1]
    scales = np.ones(rank)
    for c in factors:
        up = _in_one(of_scores, scales, c)
        down = _in_one(of_loadings, 1 / scales, c)
        log_density = partial(_of_log_scale, float(n_scores - n_loadings[c]), *up, *down)
        # The curvature near the mode. It must not depend on the scale that is being drawn.
        curvature = 2 * (n_scores + n_loadings[c])
        scales[c] = math.exp(slice_step(log_density, _BRACKET / math.sqrt(curvature), rng))
    return scales


def drawn_reshaping(scatter: Array, degrees: float, rng: np.random.Generator) -> Array:
    """Q, for standard normal scores whose loadings have matrix t priors.

    Their precisions ``L ~ Wishart(nu, I / width**2)`` become ``Q' L Q``, which leaves the loadings'
    normal prior as it is. So each acts as nu further rows of scores. `scatter` is ``Z' Z`` plus the
    ``width**2 L``, and `degrees` is n plus the nu. Q gives those rows a new triangular factor.
    """
    return np.asarray(whiten(scatter).T @ wishart_root(degrees, len(scatter), rng))


def _square(matrix: Array, positions: Array) -> Array:
    return matrix.take(positions, 0).take(positions, 1)


def _in_one(quadratic: Quadratic, point: Array, c: int) -> tuple[float, float]:
    """Its coefficients in entry c alone, which is 1 at the `point`."""
    curvature = quadratic.matrix[c, c]
    return float(curvature), float(quadratic.linear[c] - quadratic.matrix[c] @ point + curvature)


def _of_log_scale(power: float, a: float, b: float, c: float, d: float, log_scale: float) -> float:
    s = math.exp(log_scale)
    return power * log_scale + (b - a * s / 2) * s + (d - c / s / 2) / s
