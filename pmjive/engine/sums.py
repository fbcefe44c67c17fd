"""Sufficient statistics: what a batch of units says of the parameters. They add up over batches.

Given the factors, feature j's coefficients c on the regressors t have the Gaussian likelihood

    exp(tau_j (c' cross_j - c' second_j c / 2))

Features with the same weights in every row form a *class*, and have the same `second`.
"""

from typing import Any, NamedTuple

import numpy as np

from pmjive.model.score_priors import ScoreSums
from pmjive.support.types import Array


class SitePairs(NamedTuple):
    """The entries of `second` between two sites. Only people who were seen at both make any."""

    first: Array  # (pair)
    second: Array  # (pair)
    weight: Array  # (class, pair)


class SiteSums(NamedTuple):
    """The entries of `cross` and `second` that belong to the sites' indicators."""

    cross: Array  # (feature, site)
    mixed: Array  # (class, site, regressor)
    weight: Array  # (class, site): the diagonal
    pairs: SitePairs


class BlockSums(NamedTuple):
    cross: Array  # (feature, regressor): sum of h E[t]
    second: Array  # (class, regressor, regressor): sum of w E[t t']
    classes: Array  # (feature)
    information: Array  # (class): the typical diagonal entry of `second` for a loading
    counts: Array  # (feature): observed cells
    squares: Array  # (feature): their weighted sum of squares, in a Gaussian block
    constant: float  # what the ELBO has beyond the Gaussian terms
    sites: SiteSums | None = None


class ResidualSums(NamedTuple):
    """For the variances of one block's residuals r, with ``S = tau E[r r']`` and weights M.

    The last entry along a level stands for the noise precision.
    """

    gradient: Array  # (feature, level): in the log variances
    information: Array  # (feature, level, level)
    site_squares: Array  # (site): the diagonal of ``M S M``
    site_degrees: Array  # (site): and of M


class MeanSums(NamedTuple):
    """For a regression of the scores' prior mean on some columns D, with the scores integrated out.

    A unit's log density has the gradient ``alpha = inv(S) (E[f] - m)`` in its mean m, and the
    curvature M, for the prior's covariance S. A predictor's *contrasts* a weigh a unit's rows: by
    that predictor, scaled to a mean square of 1 in each unit, and by any product of that with time.
    """

    gradient: Array  # (column, factor): sum of D' alpha
    information: Array  # (column, column, factor, factor): sum of D' M D
    #: (predictor, contrast and factor, contrast and factor): sum of the outer products of a' alpha.
    observed: Array
    expected: Array  # and of a' M a, which is what the model expects of those


class Sums(NamedTuple):
    scores: ScoreSums
    blocks: tuple[BlockSums, ...]
    #: By block, only if asked for: for the residuals' variances, and the gradient and information
    #: in a family's own parameters.
    residuals: dict[int, ResidualSums]
    family: dict[int, tuple[Array, Array]]


def no_pairs(n_classes: int) -> SitePairs:
    return SitePairs(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros((n_classes, 0)))


def added(first: Any, second: Any) -> Any:
    """The sums of two batches together."""
    if first is None:
        return second
    if isinstance(first, SitePairs):
        return SitePairs(*(np.concatenate(x, axis=-1) for x in zip(first, second, strict=True)))
    if isinstance(first, dict):
        return first | {key: added(first.get(key), sums) for key, sums in second.items()}
    if not isinstance(first, tuple):
        return first + second
    fields = [added(*pair) for pair in zip(first, second, strict=True)]
    if isinstance(first, BlockSums):
        return BlockSums(*fields)._replace(classes=first.classes)
    return type(first)(*fields) if hasattr(first, "_fields") else tuple(fields)
