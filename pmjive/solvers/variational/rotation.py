"""Parameter expansion: the linear change of factors, undone in the coefficients, that gains most.

It leaves every linear predictor as it is, so only the priors' terms of the ELBO move (Luttinen and
Ilin, 2010). It is what tells shared factors from individual ones, and what makes the ascent take
tens of iterations and not thousands.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize

from pmjive.components import orientation
from pmjive.model.loading_priors import SparseLoadingPrior, StatedPrior
from pmjive.model.score_priors import ScoreSums
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.support.types import Array

# Steps of Newton's method in each iteration of the ascent, and halvings of each.
_NEWTON_STEPS = 3
_HALVINGS = 8
# The least curvature of a pair of factors, for each subject.
_LEAST_CURVATURE = 0.02
# A rotation that gains less than this is the last of its iteration.
_SMALL_GAIN = 1e-3


def expand(posterior: ParameterPosterior, sums: ScoreSums) -> tuple[ParameterPosterior, ScoreSums]:
    """Both after the change. It needs a prior that sees the scores through their second moments.

    Sparse loadings allow only a change of scale.
    """
    if sums.second is None or not posterior.rank:
        return posterior, sums
    q = posterior.n_terms
    n_rows = sums.second[0, 0]
    if posterior.sparse:
        sizes = np.sqrt(sums.second.diagonal()[q:] / n_rows)
        prior = posterior.prior.with_mean_mapped(np.diag(1 / sizes))
        return replace(posterior.rescaled(sizes), prior=prior), sums

    moments = np.zeros((len(posterior.blocks), posterior.size, posterior.size))
    for table, block in zip(moments, posterior.blocks, strict=True):
        table[block.columns[:, None], block.columns] = block.second
    shift = _shift(posterior, sums.second, moments.sum(axis=0))
    centring = np.hstack([-shift, np.eye(posterior.rank)])
    scores = centring @ sums.second @ centring.T
    widths = tuple(len(block.mean) for block in posterior.blocks)
    pattern = _pattern(posterior.mask.tobytes(), widths)
    stated = isinstance(posterior.blocks[0].prior, StatedPrior)
    rotate = _under_stated_priors if stated else _under_relevance_priors
    rotation = rotate(posterior, pattern, scores, moments[:, q:, q:], n_rows)

    change = np.eye(posterior.size)
    change[q:, :q] = shift
    change[q:, q:] = rotation
    inverse = np.linalg.inv(rotation)
    second = sums.second.copy()
    second[q:, q:] = inverse @ scores @ inverse.T
    moved = replace(posterior.transformed(change), prior=posterior.prior.with_mean_mapped(inverse))
    return moved, sums._replace(second=second)


def _shift(posterior: ParameterPosterior, second: Array, moments: Array) -> Array:
    """The regression ``A`` of the factors on the design that moves into the design's coefficients.

    With P the factors' prior precision, V those coefficients' prior covariance, S the regressors'
    second moments and C the coefficients', it solves
    ``P A S_dd + C_ff A inv(V) = P S_fd - C_fd inv(V)``. Direct effects, whose prior differs between
    blocks, take no part.
    """
    q = posterior.n_terms
    precision = posterior.prior.precision
    first = posterior.blocks[0]
    free = np.setdiff1d(np.arange(q), [] if first.direct is None else first.direct.columns)
    sd = np.sqrt(first.prior.variance[free])
    values, axes = np.linalg.eigh(sd[:, None] * second[np.ix_(free, free)] * sd)
    right = (precision @ second[q:, free] * sd - moments[q:, free] / sd) @ axes
    matrices = values.clip(1e-12)[:, None, None] * precision + moments[q:, q:]
    along_axes = np.linalg.solve(matrices, right.T[:, :, None])[:, :, 0].T
    shift = np.zeros((posterior.rank, q))
    shift[:, free] = along_axes @ axes.T * sd
    return shift


@dataclass(frozen=True, eq=False)
class _Pattern:
    """What follows from the blocks that each factor loads on."""

    mask: Array  # (block, factor)
    features: Array  # (block, factor): the block's features, where the factor loads
    common: Array  # (factor, factor): the features on which both load
    #: (factor, factor): the second's loadings may take on the first's, which has no further block.
    allowed: Array
    groups: list[tuple[Array, Array]]  # index the factors that load on equally many features

    def log_volume(self, rotation: Array, n_rows: float) -> float:
        """``sum_k p_k log|R_k| - n log|R|``. R is block triangular, with a block for each group."""
        return sum(
            (self.common[rows[0, 0], rows[0, 0]] - n_rows)
            * np.linalg.slogdet(rotation[rows, columns])[1]
            for rows, columns in self.groups
        )


@lru_cache(maxsize=4)
def _pattern(flags: bytes, widths: tuple[int, ...]) -> _Pattern:
    mask = np.frombuffer(flags, dtype=bool).reshape(len(widths), -1)
    features = np.array(widths, dtype=float)[:, None] * mask
    totals = features.sum(axis=0)
    members = [np.flatnonzero(totals == total) for total in np.unique(totals)]
    groups = [(each[:, None], each) for each in members]
    return _Pattern(mask, features, features.T @ mask, (mask.T * 1.0) @ ~mask == 0, groups)


def _under_relevance_priors(
    posterior: ParameterPosterior, pattern: _Pattern, scores: Array, loadings: Array, n_rows: float
) -> Array:
    """With P the factors' prior precision, Z their second moments and C_k a block's loadings',
    loadings ``W R`` give

        -tr(P inv(R) Z inv(R)') / 2 - n log|R| + sum_k p_k (log|R_k| - sum_c log (R' C_k R)_cc / 2)

    once the priors' variances are at their best. This takes a few steps of Newton's method on each
    pair of factors apart (after Pham, 2001), with a backtracking line search.
    """
    precision = posterior.prior.precision
    identity = np.eye(posterior.rank)

    def objective(scores: Array, loadings: Array) -> float:
        sizes = np.where(pattern.mask, loadings.diagonal(0, 1, 2), 1)
        return -float(np.vdot(precision, scores) + np.vdot(pattern.features, np.log(sizes))) / 2

    rotation = identity
    for _ in range(_NEWTON_STEPS):
        step = _newton_step(pattern, precision, scores, loadings, n_rows)
        before = objective(scores, loadings)
        for _ in range(_HALVINGS):
            change = identity + step
            inverse = np.linalg.inv(change)
            new_scores = inverse @ scores @ inverse.T
            new_loadings = change.T @ loadings @ change
            gain = objective(new_scores, new_loadings) + pattern.log_volume(change, n_rows) - before
            if gain > 0:
                break
            step = step / 2
        else:
            break
        scores = new_scores
        loadings = new_loadings
        rotation = rotation @ change
        if gain < _SMALL_GAIN:
            break
    return rotation


def _newton_step(
    pattern: _Pattern, precision: Array, scores: Array, loadings: Array, n_rows: float
) -> Array:
    sizes = loadings.diagonal(0, 1, 2)
    weights = pattern.features / np.where(pattern.mask, sizes, 1)
    of_scores = precision @ scores
    gradient = (of_scores - np.einsum("kac,kc->ac", loadings, weights)) * pattern.allowed
    # Each pair's Hessian is [[own, tie], [tie, own']]. Its least eigenvalue is kept above zero, as
    # in Levenberg's method, so that a pair that is free to rotate takes a finite step.
    tie = (pattern.common + n_rows) * (pattern.allowed & pattern.allowed.T)
    own = sizes.T @ weights + precision.diagonal()[:, None] * scores.diagonal()
    least = (own + own.T) / 2 - np.sqrt(np.square(own - own.T) / 4 + tie**2)
    own += np.maximum(_LEAST_CURVATURE * n_rows - least, 0)
    step = (own.T * gradient - tie * gradient.T) / (own * own.T - tie**2)
    excess = np.sqrt(np.abs(of_scores.diagonal()) / n_rows) - 1
    stiffness = np.maximum(precision.diagonal() * scores.diagonal() / n_rows, 1)
    np.fill_diagonal(step, excess / stiffness)
    return np.asarray(step / max(1.0, 2 * np.abs(step).max()))


def _under_stated_priors(
    posterior: ParameterPosterior, pattern: _Pattern, scores: Array, loadings: Array, n_rows: float
) -> Array:
    """The same with ``-tr(Q_k R' C_k R) / 2`` for a block's prior, at its present precision Q_k.

    Loadings with scales of their own allow only a change of scale. It is maximised by L-BFGS.
    """
    q = posterior.n_terms
    identity = np.eye(posterior.rank)
    allowed = pattern.allowed
    priors = np.zeros(loadings.shape)
    own_squares = np.zeros(posterior.rank)
    for k, block in enumerate(posterior.blocks):
        factors = posterior.factors_of(k)
        bound = block.prior.bound(block)
        priors[k][np.ix_(factors, factors)] = bound.shared[q:, q:]
        if bound.own is not None:
            allowed = identity > 0
            own_squares[factors] += (bound.own * (block.mean**2 + block.variance)).sum(axis=0)[q:]

    def rotation_at(entries: Array) -> Array:
        rotation = identity.copy()
        rotation[allowed] += entries / np.sqrt(n_rows)  # whose curvature is then near 1
        return rotation

    def loss(entries: Array) -> tuple[float, Array]:
        rotation = rotation_at(entries)
        inverse = np.linalg.inv(rotation)
        of_scores = posterior.prior.precision @ inverse @ scores @ inverse.T
        of_loadings = (loadings @ rotation @ priors).sum(axis=0) + own_squares * rotation * identity
        value = (np.trace(of_scores) + np.vdot(rotation, of_loadings)) / 2
        gradient = of_loadings - inverse.T @ of_scores
        for rows, columns in pattern.groups:
            power = pattern.common[columns[0], columns[0]] - n_rows
            gradient[rows, columns] -= power * np.linalg.inv(rotation[rows, columns]).T
        return value - pattern.log_volume(rotation, n_rows), gradient[allowed] / np.sqrt(n_rows)

    start = np.zeros(allowed.sum())
    best = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 10})
    return rotation_at(best.x)


def to_sparse(posterior: ParameterPosterior) -> ParameterPosterior:
    """Rotate each group of a dense fit by varimax, which puts it near the sparse maximum."""
    q = posterior.n_terms
    loadings = posterior.factor_loadings()
    change = np.eye(posterior.size)
    for group in orientation.groups(posterior.mask):
        change[np.ix_(q + group, q + group)] = orientation.varimax(loadings[:, group], tol=1e-3)
    blocks = []
    for block in posterior.transformed(change).blocks:
        slab = np.where(block.columns < q, 1.0, 0.5)
        variance = np.diag(block.second) / (slab * len(block.mean))
        variance[:q] = block.prior.variance[:q]
        blocks.append(replace(block, prior=SparseLoadingPrior(variance, slab)))
    return posterior.with_blocks(blocks)
