"""How refits' components answer to the full fit's, and the statistics that compare them."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from pmjive.components.structure import Structure
from pmjive.support.types import Array

#: The values (feature, component), and the mask (block, component).
Loadings = tuple[Array, Array]


def rotation(own: Array, own_mask: Array, full: Array, mask: Array, *, shared: bool) -> Array:
    """(own component, full component): the nearest rotation, as far as the numbers allow.

    With `shared`, a component answers only to those that the refit itself found to be shared by
    two of its blocks. The full fit has seen the held-out subjects, and must not choose for them.
    """
    common = own_mask.T.astype(int) @ mask
    if np.array_equal(own_mask, mask):
        allowed = common == np.maximum.outer(mask.sum(axis=0), mask.sum(axis=0))
    else:
        allowed = common > shared
    if not allowed.any():
        return np.zeros(allowed.shape)
    left, sizes, right = np.linalg.svd(own.T @ full * allowed, full_matrices=False)
    nearest: Array = (left * (sizes > 1e-9 * sizes[0])) @ right * allowed
    if shared:  # one without a counterpart would borrow a little of the others'
        nearest *= np.square(nearest).sum(axis=0) > 0.5
    return nearest


def correlation(alone: Array, has: Array, clusters: Array, fold: Array) -> tuple[float, float]:
    """The mean correlation between blocks' held-out scores (block, subject), and its one-sided p.

    It is that of normal scores (van der Waerden), so that no subject counts for much.

    Each subject trains the other folds' fits, so every pair of subjects can count twice. The test
    therefore doubles the variance that independent clusters would give.
    """
    total = np.zeros(len(clusters))
    correlations = []
    for a, b in combinations(range(len(alone)), 2):
        both = has[a] & has[b]
        if both.sum() > 3:
            x, y = (_normal_scores(alone[k, both], fold[both]) for k in (a, b))
            products = x * y / max(x.std() * y.std(), 1e-300)
            total[both] += products
            correlations.append(products.mean())
    if not correlations:
        return np.nan, np.nan
    sums = np.bincount(clusters, total)
    sums = sums[sums != 0]
    if len(sums) < 2:
        return 0.0, 1.0
    t = sums.mean() / np.sqrt(2 * sums.var(ddof=1) / len(sums) + 1e-300)
    return float(np.mean(correlations)), float(stats.t.sf(t, len(sums) - 1))


def _normal_scores(scores: Array, fold: Array) -> Array:
    """Within a fold, scores share the error of its training means, in every block at once.

    Where an outlier makes that error, the folds' origins alone would correlate. So each fold is
    moved to its median, unless it is too small to have one apart from its subjects.
    """
    groups = pd.Series(scores).groupby(fold)
    centred = scores - groups.transform("median").where(groups.transform("size") > 3, 0)
    normal: Array = stats.norm.ppf(stats.rankdata(centred) / (len(scores) + 1))
    return normal - normal.mean()


def share_explained(losses: Array, clusters: Array) -> tuple[float, float]:
    """One less the ratio of two losses (2, subject), and its jackknife standard error."""
    left, whole = (np.bincount(clusters, x) for x in losses)
    if not whole.sum() > 0:
        return np.nan, np.nan
    without = (left.sum() - left) / np.maximum(whole.sum() - whole, 1e-300)
    return 1 - left.sum() / whole.sum(), float(without.std() * np.sqrt(len(left) - 1))


def ties(loadings: Array, structure: Structure, n_subjects: int) -> list[list[int]]:
    """Runs of a group's components too close in size for `n_subjects` to tell their axes apart.

    The angle between two has a standard error of about one over ``sqrt(n) log(ratio of sizes)``.
    """
    sizes = np.log(np.square(loadings).sum(axis=0) + 1e-300)
    runs = list[list[int]]()
    for group in structure.groups:
        order = group.start + np.argsort(-sizes[group.columns], kind="stable")
        apart = -np.diff(sizes[order]) * np.sqrt(n_subjects) > 4
        runs += [sorted(x.tolist()) for x in np.split(order, np.flatnonzero(apart) + 1)]
    return runs


def stability(
    full: Loadings, halves: Sequence[Loadings], block: Array, runs: list[list[int]]
) -> tuple[Array, Array, Array]:
    """By component: its stability; the same within each block; and the share of the two `halves`
    that give it to the same blocks. `block` is each feature's.

    Stability is the cosine between the halves' counterparts, stacked over the component's blocks;
    or between either of them and the component itself, if that is less. In a run of ties it is
    the cosine between one's loadings and the other's subspace.
    """
    (values, mask) = full
    ((first, a), (second, b)) = (_counterparts(full, x, block) for x in halves)
    whole = np.zeros(len(mask.T))
    by_block = np.full(mask.T.shape, np.nan)
    for run in runs:
        patterns = [x[:, run] for x in (first, second, values)]
        whole[run] = _agreement(*patterns)
        for k in np.flatnonzero(mask[:, run[0]]):
            by_block[run, k] = _agreement(*(x[block == k] for x in patterns))
    return whole, by_block, (a + b) / 2


def _counterparts(full: Loadings, half: Loadings, block: Array) -> tuple[Array, Array]:
    """For each component the half's that is most like it, whatever its group, scaled to fit.

    The best matches are made first, and a half's loadings in a block serve only once. Where a
    counterpart lacks some of the component's blocks, another fills those in. Also says whether
    the counterpart has the same blocks.
    """
    (values, mask) = full
    (own, own_mask) = half
    parts = [block == k for k in range(len(mask))]
    products = np.array([values[rows].T @ own[rows] for rows in parts])
    squares = np.array([np.square(own[rows]).sum(axis=0) for rows in parts])
    sizes = np.square(values).sum(axis=0)
    left = mask.copy()
    taken = np.zeros_like(own_mask)
    counterparts = np.zeros(values.shape)
    same = np.zeros(len(sizes))
    while True:
        cross = np.einsum("kc,kch->ch", left, products) * ~(left.T @ taken)
        slopes = cross / np.maximum(left.T @ squares, 1e-300)
        shares = slopes * cross / np.maximum(sizes, 1e-300)[:, None]
        if not shares.any():
            return counterparts, same
        c, h = np.unravel_index(shares.argmax(), shares.shape)
        used = left[:, c] & own_mask[:, h]
        counterparts[used[block], c] = slopes[c, h] * own[used[block], h]
        if np.array_equal(own_mask[:, h], mask[:, c]):
            same[c] = 1
        left[used, c] = False
        taken[used, h] = True
        products[:, c, h] = 0


def _agreement(first: Array, second: Array, full: Array) -> Array:
    def cosines(x: Array, y: Array) -> Array:
        return (_within(x, y) + _within(y, x)) / 2

    units = [x / np.maximum(np.linalg.norm(x, axis=0), 1e-300) for x in (first, second, full)]
    least: Array = np.min([cosines(*pair) for pair in combinations(units, 2)], axis=0)
    return least.clip(0, 1)


def _within(vectors: Array, span: Array) -> Array:
    axes, sizes, _ = np.linalg.svd(span, full_matrices=False)
    lengths: Array = np.linalg.norm(axes[:, sizes > 1e-6].T @ vectors, axis=0)
    return lengths
