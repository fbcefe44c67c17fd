"""Which factors stay on several blocks, and which give way to correlated factors of each block.

A factor on two blocks says that their scores are equal. The search looks for it among all of both
blocks' directions, and among many directions some look equal in these subjects alone.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from pmjive.components import orientation
from pmjive.model import constants
from pmjive.model.loading_priors import LoadingPrior
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.variational.search import signal
from pmjive.support.types import Array


def supported(posterior: ParameterPosterior, passed: Array, common: Array) -> Array:
    """(factor, block, block): each pair's strongest factors, as many as `passed` the test.

    `common` (block, block) counts the subjects who have both.
    """
    strength = signal(posterior) / np.diag(common).clip(1)[:, None]
    reliability = strength / (1 + strength)
    kept = np.zeros((posterior.rank, *passed.shape), dtype=bool)
    for a, b in combinations(range(len(passed)), 2):
        in_both = reliability[a] * reliability[b]
        best = np.argsort(-in_both, kind="stable")[: passed[a, b]]
        kept[best, a, b] = in_both[best] > 0
    return kept


def many_directions(posterior: ParameterPosterior, common: Array) -> bool:
    """Whether two blocks with a factor in common have too many directions for their subjects."""
    mask = posterior.mask * 1
    others = mask.sum(axis=1)[:, None] + mask.sum(axis=1) - 2
    crowded = constants.SUBJECTS_PER_DIRECTION * others > common
    return bool((crowded & (mask @ mask.T > 0) & np.triu(separable(posterior), 1)).any())


def separable(posterior: ParameterPosterior) -> Array:
    """(block, block). A block of one feature can have no factor of its own."""
    wide = [len(block.mean) > 1 for block in posterior.blocks]
    return np.outer(wide, wide)


def split(posterior: ParameterPosterior, kept: Array) -> ParameterPosterior:
    """Break each factor into the sets of blocks that `kept` (factor, block, block) holds together.

    Each group is then rotated to its principal axes, whose sizes the prior on correlations uses.
    """
    sources = []
    columns = []
    for c, loads in enumerate(posterior.mask.T):
        part = connected_components(kept[c], directed=False)[1] if loads.sum() > 1 else loads * 0
        for label in np.unique(part[loads]):
            sources.append(c)
            columns.append(loads & (part == label))
    if len(sources) == posterior.rank:
        return posterior
    apart = posterior.restructured(np.array(sources), np.array(columns).T)
    q = apart.n_terms
    change = np.eye(apart.size)
    moments = np.sum([(x.mean.T * x.information) @ x.mean for x in apart.of_components().blocks], 0)
    for group in orientation.groups(apart.mask):
        change[np.ix_(q + group, q + group)] = linalg.eigh(moments[np.ix_(q + group, q + group)])[1]
    blocks = []
    for x in apart.transformed(change).blocks:
        variance = np.r_[x.prior.variance[:q], np.diag(x.second)[q:] / len(x.mean)]
        blocks.append(replace(x, prior=LoadingPrior(variance)))
    return apart.with_blocks(blocks)
