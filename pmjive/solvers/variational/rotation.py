"""Parameter expansion: the linear change of factors, undone in the coefficients, that gains most.

It leaves every linear predictor as it is, so only the priors' terms of the ELBO move (Luttinen and
Ilin, 2010). It is what tells shared factors from individual ones, and what makes the ascent take
tens of iterations and not thousands.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from pmjive.components import orientation
from pmjive.model.loading_priors import SparseLoadingPrior
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.support.types import Array


def expand(posterior: ParameterPosterior, second: Array) -> tuple[ParameterPosterior, Array]:
    """`second` is the regressors' ``sum E[t t']``. Also returns the factors' own, after the change.

    Sparse loadings allow only a change of scale.
    """
    q, size, n = posterior.n_terms, posterior.size, second[0, 0]
    change, z = np.eye(size), second[q:, q:]
    if not posterior.rank:
        return posterior, z
    if posterior.sparse:
        return posterior.rescaled(np.sqrt(np.diag(z) / n)), z
    moments = np.zeros((len(posterior.blocks), size, size))
    for table, block in zip(moments, posterior.blocks, strict=True):
        table[np.ix_(block.columns, block.columns)] = block.second
    change[q:, :q] = shift = _shift(posterior, second, moments.sum(axis=0))
    moved = np.hstack([-shift, np.eye(size - q)])
    z = moved @ second @ moved.T
    widths = np.array([len(block.mean) for block in posterior.blocks], dtype=float)
    prior, mask = posterior.prior.precision, posterior.mask
    change[q:, q:], z = _rotation(z, prior, moments[:, q:, q:], mask, widths, n)
    return posterior.transformed(change), z


def _shift(posterior: ParameterPosterior, second: Array, moments: Array) -> Array:
    """The regression ``A`` of the factors on the design that moves into the design's coefficients.

    With P the factors' prior precision, V those coefficients' prior covariance, S the regressors'
    second moments and C the coefficients', it solves
    ``P A S_dd + C_ff A inv(V) = P S_fd - C_fd inv(V)``.
    """
    q, precision = posterior.n_terms, posterior.prior.precision
    held = 1 / posterior.blocks[0].prior.variance[:q]
    a, left = linalg.eigh(moments[q:, q:], precision)
    b, right = linalg.eigh(second[:q, :q], np.diag(held))
    wanted = left.T @ (precision @ second[q:, :q] - moments[q:, :q] * held) @ right
    shift: Array = left @ (wanted / np.maximum(a[:, None] + b, 1e-12)) @ right.T
    return shift


def _rotation(
    z: Array, prior: Array, c: Array, mask: Array, widths: Array, n: float
) -> tuple[Array, Array]:
    """With P the factors' prior precision, Z their second moments and C_k a block's loadings',
    loadings ``W R`` give

        -tr(P inv(R) Z inv(R)') / 2 - n log|R| + sum_k p_k (log|R_k| - sum_c log (R' C_k R)_cc / 2)

    once the priors' variances are at their best. This takes a few steps of Newton's method on each
    pair of factors apart (after Pham, 2001), with a backtracking line search.
    """
    identity = np.eye(len(z))
    # A factor's loadings may take on another's only if that one loads on no further block.
    allowed = (mask.T * 1.0) @ ~mask == 0
    mutual, shared = allowed & allowed.T, (mask.T * widths) @ mask
    counted, total = widths[:, None] * mask, identity
    power, kinds = np.unique(np.diag(shared) - n, return_inverse=True)
    groups = [np.ix_(kinds == i, kinds == i) for i in range(len(power))]

    def value(z: Array, c: Array) -> float:
        sizes = np.where(mask, np.einsum("kcc->kc", c), 1)
        return float(-(prior * z).sum() - (counted * np.log(sizes)).sum()) / 2

    for _ in range(3):
        sizes = np.einsum("kcc->kc", c)
        weights = counted / np.where(mask, sizes, 1)
        gradient = prior @ z + np.diag(np.diag(shared) - n) - np.einsum("kac,kc->ac", c, weights)
        gradient, tie = gradient * allowed, (shared + n) * mutual
        own = sizes.T @ weights + np.outer(np.diag(prior), np.diag(z))
        # Each pair's Hessian is [[own, tie], [tie, own']]. Its least eigenvalue is kept above zero,
        # as in Levenberg's method, so that a pair that is free to rotate takes a finite step.
        least = (own + own.T) / 2 - np.hypot((own - own.T) / 2, tie)
        own = own + np.maximum(0.02 * n - least, 0)
        step = (own.T * gradient - tie * gradient.T) / (own * own.T - tie**2)
        excess = np.sqrt(np.abs((prior * z).sum(axis=0)) / n) - 1
        np.fill_diagonal(step, excess / np.maximum(np.diag(prior) * np.diag(z) / n, 1))
        step /= max(1.0, 2 * np.abs(step).max())
        before = value(z, c)
        for _ in range(8):
            change = identity + step
            inverse = np.linalg.inv(change)
            new_z, new_c = inverse @ z @ inverse.T, change.T @ c @ change
            # `change` is block triangular, with a block for each width of group.
            volume = power @ [np.linalg.slogdet(change[x])[1] for x in groups]
            if (gain := value(new_z, new_c) + volume - before) > 0:
                break
            step = step / 2
        else:
            break
        z, c, total = new_z, new_c, total @ change
        if gain < 1e-3:
            break
    return total, z


def to_sparse(posterior: ParameterPosterior) -> ParameterPosterior:
    """Rotate each group of a dense fit by varimax, which puts it near the sparse maximum."""
    q, change = posterior.n_terms, np.eye(posterior.size)
    loadings = np.concatenate([x.mean for x in posterior.of_components().blocks])
    for group in orientation.groups(posterior.mask):
        change[np.ix_(q + group, q + group)] = orientation.varimax(loadings[:, q + group], tol=1e-3)
    blocks = []
    for block in posterior.transformed(change).blocks:
        slab = np.where(block.columns < q, 1.0, 0.5)
        variance = np.diag(block.second) / (slab * len(block.mean))
        prior = SparseLoadingPrior(np.r_[block.prior.variance[:q], variance[q:]], slab)
        blocks.append(replace(block, prior=prior))
    return posterior.with_blocks(blocks)
