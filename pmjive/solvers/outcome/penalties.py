"""The prior variances of the outcome's coefficients, averaged over their posterior.

A *shape* says how the variance is spread over the scores and the blocks' features, and tau how
much the blocks add to the linear predictor's variance in all. Shapes are equally likely. Tau is 0
with probability 1/2, and otherwise its root is half-Cauchy (Gelman, 2006). Given Gaussian
pseudo-observations the evidence of every tau comes from one eigendecomposition for each shape.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg, special

from pmjive.model import constants
from pmjive.support.types import Array

# The sizes reach from a thousandth of the noise to an outcome that has next to none.
_TAU = np.r_[0, np.geomspace(1e-3, 1e4, 57)]
_PRIOR = np.sqrt(_TAU) / (1 + _TAU)
_PRIOR = np.log(np.r_[1, _PRIOR[1:] / _PRIOR.sum()])


def shapes(sizes: Array, widths: Sequence[int]) -> Iterator[Array]:
    """Variances for the scores, and then for each block's principal axes, of which it has `widths`.

    The shapes are ridge regression on all features; the same mostly on one block; and ridge
    regression with as much again on the scores, spread evenly or by their `sizes`, the loadings'
    sums of squares. None has the scores alone: in wide data the fitted subjects' scores are
    sharper than new subjects' will be, and the evidence would favour them too much.
    """
    for weights in [np.ones(len(widths)), *np.maximum(np.eye(len(widths)), constants.ASIDE)]:
        yield np.r_[0 * sizes, np.repeat(weights, widths)]
    for variances in (sizes, 0 * sizes + sizes.mean()) if len(sizes) else ():
        yield np.r_[variances, np.ones(sum(widths))]


def averaged(
    fixed: Array, columns: Array, candidates: Array, weights: Array, working: Array, degrees: float
) -> Array:
    """The variances of the coefficients on `columns`, for `working ~ Normal(eta, 1 / weights)`.

    `fixed` are further regressors, with standard normal coefficients, and `candidates` are the
    shapes (shape, column). With `degrees` of freedom, the noise and the priors have an unknown
    common scale. Tau is averaged as ``tau / (1 + tau)``, the share of variance explained.
    """
    candidates = candidates / (candidates @ np.square(columns).mean(axis=0))[:, None].clip(1e-300)
    log_det, squares = np.zeros((2, len(candidates), len(_TAU)))
    for root, y in zip(np.sqrt(weights).T, working.T, strict=True):
        x, y = _without(fixed * root[:, None], np.c_[columns, y] * root[:, None])
        gram = x.T @ x if len(x) > x.shape[1] else None
        for i, shape in enumerate(candidates):
            values, along = _spectrum(x, gram, np.sqrt(shape), y)
            log_det[i] += np.log1p(np.outer(_TAU, values)).sum(axis=1)
            squares[i] += y @ y - (_TAU[:, None] / (1 + np.outer(_TAU, values))) @ along
    log_det *= 1 - (weights.shape[1] > 1) / weights.shape[1]  # C classes have C - 1 contrasts
    misfit = degrees * np.log(squares.clip(1e-12)) if degrees else squares
    posterior = special.softmax(_PRIOR - (log_det + misfit) / 2)
    explained = posterior @ (_TAU / (1 + _TAU))
    variances: Array = explained @ candidates / (1 - explained.sum())
    return variances


def _without(fixed: Array, table: Array) -> tuple[Array, Array]:
    """Whiten by ``I + fixed fixed'``; the last column apart."""
    u, s, _ = np.linalg.svd(fixed, full_matrices=False)
    left = table - (u * (1 - 1 / np.sqrt(1 + s**2))) @ (u.T @ table)
    return left[:, :-1], left[:, -1]


def _spectrum(x: Array, gram: Array | None, sd: Array, y: Array) -> tuple[Array, Array]:
    """Of ``x * sd``: the squared singular values, and y's squared products with those columns."""
    used = np.flatnonzero(sd)
    x = x[:, used] * sd[used]
    if len(x) > len(used):
        small = x.T @ x if gram is None else gram[np.ix_(used, used)] * np.outer(sd[used], sd[used])
        values, vectors = linalg.eigh(small, driver="evd")
        return values.clip(0), np.square(y @ x @ vectors)
    values, vectors = linalg.eigh(x @ x.T, driver="evd")
    return values.clip(0), values.clip(0) * np.square(y @ vectors)
