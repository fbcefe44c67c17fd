"""How refits' components answer to the full fit's, and the statistics that compare them."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import linear_sum_assignment

from pmjive.components.structure import Structure
from pmjive.support.types import Array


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
    found: Array = (left * (sizes > 1e-9 * sizes[0])) @ right * allowed
    if shared:  # one without a counterpart would borrow a little of the others'
        found *= np.square(found).sum(axis=0) > 0.5
    return found


def correlation(alone: Array, has: Array, clusters: Array, fold: Array) -> tuple[float, float]:
    """The mean correlation between blocks' held-out scores (block, subject), and its one-sided p.

    It is that of normal scores (van der Waerden), so that no subject counts for much.

    Each subject trains the other folds' fits, so every pair of subjects can count twice. The test
    therefore doubles the variance that independent clusters would give.
    """
    total, found = np.zeros(len(clusters)), []
    for a, b in combinations(range(len(alone)), 2):
        both = has[a] & has[b]
        if both.sum() > 3:
            x, y = (_normal_scores(alone[k, both], fold[both]) for k in (a, b))
            products = x * y / max(x.std() * y.std(), 1e-300)
            total[both] += products
            found.append(products.mean())
    if not found:
        return np.nan, np.nan
    sums = np.bincount(clusters, total)
    if len(sums := sums[sums != 0]) < 2:
        return 0.0, 1.0
    t = sums.mean() / np.sqrt(2 * sums.var(ddof=1) / len(sums) + 1e-300)
    return float(np.mean(found)), float(stats.t.sf(t, len(sums) - 1))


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
    sizes, runs = np.log(np.square(loadings).sum(axis=0) + 1e-300), list[list[int]]()
    for group in structure.groups:
        order = group.start + np.argsort(-sizes[group.columns], kind="stable")
        apart = -np.diff(sizes[order]) * np.sqrt(n_subjects) > 4
        runs += [sorted(x.tolist()) for x in np.split(order, np.flatnonzero(apart) + 1)]
    return runs


def stability(
    full: Array,
    mask: Array,
    halves: Sequence[Array],
    slices: Sequence[slice],
    runs: list[list[int]],
) -> Array:
    """By component, the cosine between two halves' loadings, in the block where it is least.

    In a run of ties it is the cosine between one half's loadings and the other's subspace.
    """
    cosines = np.full(mask.shape, np.inf)
    for k, part in enumerate(slices):
        first, second = (_matched(x[part], full[part], mask[k]) for x in halves)
        for run in (run for run in runs if mask[k, run[0]]):
            pair = first[:, run], second[:, run]
            cosines[k, run] = (_within(*pair) + _within(*pair[::-1])) / 2
    return np.minimum(cosines.min(axis=0), 1)


def _matched(own: Array, full: Array, wanted: Array) -> Array:
    """Unit columns of `own`, in the places of those of `full` that they most resemble."""
    own, full = (x / np.maximum(np.linalg.norm(x, axis=0), 1e-300) for x in (own, full))
    places, chosen = linear_sum_assignment(np.square(full[:, wanted].T @ own), maximize=True)
    found = np.zeros(full.shape)
    found[:, np.flatnonzero(wanted)[places]] = own[:, chosen]
    return found


def _within(vectors: Array, span: Array) -> Array:
    axes, sizes, _ = np.linalg.svd(span, full_matrices=False)
    lengths: Array = np.linalg.norm(axes[:, sizes > 1e-6].T @ vectors, axis=0)
    return lengths
