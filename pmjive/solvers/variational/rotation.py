"""The linear change of factors, undone in the loadings, that raises the bound most.

It leaves every linear predictor as it is, so only the priors' terms move. It is what tells shared
factors from individual ones, and what makes the ascent take tens of iterations and not thousands.
With ``Z`` the factors' second moments, ``C_k`` a block's loadings', and the priors' variances at
their best, loadings ``W R`` give

    -tr(inv(R) Z inv(R)') / 2 - n log|R| + sum_k p_k (log|R_k| - sum_c log (R' C_k R)_cc / 2)

Newton's method on each pair of factors apart (after Pham, 2001) climbs that at the cost of a few
products of small matrices.
"""

from dataclasses import replace

import numpy as np

from pmjive.solvers.variational.belief import Belief
from pmjive.support.types import Array

_STEPS = 3


def improve(belief: Belief, second: Array) -> Belief:
    """`second` is the regressors' summed second moment. The priors are left for the caller."""
    q, rank, n, mask = belief.n_terms, belief.rank, second[0, 0], belief.mask
    widths = np.array([len(block.mean) for block in belief.blocks], dtype=float)
    moments = np.zeros((len(widths), belief.size, belief.size))
    for table, block in zip(moments, belief.blocks, strict=True):
        table[np.ix_(block.columns, block.columns)] = block.second

    # The factors' mean goes into the intercepts, as far as their prior lets it.
    holds = np.tensordot([1 / block.prior[0] for block in belief.blocks], moments, 1)
    shift = np.linalg.solve(n * np.eye(rank) + holds[q:, q:], second[q:, 0] - holds[q:, 0])
    z = second[q:, q:] - np.outer(shift, second[q:, 0] - n * shift) - np.outer(second[q:, 0], shift)

    change = np.eye(belief.size)
    change[q:, q:], change[q:, 0] = _climb(z, moments[:, q:, q:], mask, widths, n), shift
    return replace(
        belief, blocks=tuple(x.turned(change[np.ix_(x.columns, x.columns)]) for x in belief.blocks)
    )


def _climb(z: Array, c: Array, mask: Array, widths: Array, n: float) -> Array:
    identity = np.eye(len(z))
    # A factor's loadings may take on another's only if that one loads on no further block.
    allowed = (mask.T * 1.0) @ ~mask == 0
    mutual, shared = allowed & allowed.T, (mask.T * widths) @ mask
    counted, total = widths[:, None] * mask, identity
    power, kinds = np.unique(np.diag(shared) - n, return_inverse=True)

    def value(z: Array, c: Array) -> float:
        sizes = np.where(mask, np.einsum("kcc->kc", c), 1)
        return float(-np.trace(z) - (counted * np.log(sizes)).sum()) / 2

    for _ in range(_STEPS):
        sizes = np.einsum("kcc->kc", c)
        weights = counted / np.where(mask, sizes, 1)
        slope = (z + np.diag(np.diag(shared) - n) - np.einsum("kac,kc->ac", c, weights)) * allowed
        own = sizes.T @ weights + np.diag(z)
        tie = (shared + n) * mutual
        # Where a pair is nearly free to turn, keep its step finite.
        middle, half = (own + own.T) / 2, (own - own.T) / 2
        own = own + np.maximum(0.02 * n - middle + np.sqrt(half**2 + tie**2), 0)
        step = (own.T * slope - tie * slope.T) / (own * own.T - tie**2)
        np.fill_diagonal(step, np.sqrt(np.diag(z) / n) - 1)
        step /= max(1.0, 2 * np.abs(step).max())
        before = value(z, c)
        for _ in range(8):
            turn = identity + step
            inverse = np.linalg.inv(turn)
            new_z, new_c = inverse @ z @ inverse.T, turn.T @ c @ turn
            # `turn` is block triangular, with a block for each width of group.
            volume = sum(
                x * np.linalg.slogdet(turn[np.ix_(kinds == i, kinds == i)])[1]
                for i, x in enumerate(power)
            )
            if (gain := value(new_z, new_c) + volume - before) > 0:
                break
            step = step / 2
        else:
            break
        z, c, total = new_z, new_c, total @ turn
        if gain < 1e-3:
            break
    return total
