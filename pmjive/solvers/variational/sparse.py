"""Loadings that are mostly zero: a point-normal prior, learnt for each block and factor."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from pmjive.backend.ops import multiply_by_class
from pmjive.components import orientation
from pmjive.solvers.variational import graphs
from pmjive.solvers.variational.belief import Belief, Block
from pmjive.solvers.variational.sources import Evidence
from pmjive.support.types import Array

_PRIOR_STEPS = 3


def begin(belief: Belief) -> Belief:
    """Turn each group of a dense fit by varimax, which puts it near the sparse maximum."""
    q, mask, change = belief.n_terms, belief.mask, np.eye(belief.size)
    loadings = np.concatenate([belief.coefficients(k)[0] for k in range(len(mask))])
    for blocks in np.unique(mask, axis=1).T:
        group = q + np.flatnonzero((mask == blocks[:, None]).all(axis=0))
        change[np.ix_(group, group)] = orientation.varimax(loadings[:, group], tol=1e-3)
    turned = [x.turned(change[np.ix_(x.columns, x.columns)]) for x in belief.blocks]
    return belief.with_blocks(
        [
            replace(
                x,
                slab=np.where(x.columns < q, 1.0, 0.3),
                prior=np.where(x.columns < q, x.prior, np.diag(x.second) / (0.3 * len(x.mean))),
            )
            for x in turned
        ]
    )


def update(block: Block, evidence: Evidence, n_terms: int) -> tuple[Block, Array, float]:
    """One regressor at a time. Returns the block, its misfit and its divergence, as when dense."""
    assert block.slab is not None
    mean, prior, slab = block.mean.copy(), block.prior.copy(), block.slab.copy()
    spread, false_sign, divergence = np.empty(mean.shape), np.empty(mean.shape), 0.0
    tau, second, p = block.precision, evidence.second, len(mean)
    own = np.einsum("kcc->kc", second)[evidence.classes]
    for c, column in enumerate(block.columns):
        others = np.einsum("jd,jd->j", second[evidence.classes, c], mean) - own[:, c] * mean[:, c]
        terms = tau * (evidence.cross[:, c] - others), tau * own[:, c]
        for left in range(_PRIOR_STEPS * (column >= n_terms), -1, -1):
            inside, centre, variance, kl = graphs.point_normal()(
                *terms, np.asarray(slab[c]), np.asarray(prior[c])
            )
            if left:
                # Half a feature on either side keeps a few features from proving the prior.
                slab[c] = (inside.sum() + 0.5) / (p + 1)
                prior[c] = inside @ (centre**2 + variance) / (inside.sum() + 1e-300)
                # A slab no wider than the error could not be told from the spike.
                prior[c] = max(prior[c], 1 / terms[1].mean())
        mean[:, c], spread[:, c] = inside * centre, inside * (variance + (1 - inside) * centre**2)
        false_sign[:, c] = 1 - inside * ndtr(np.abs(centre) / np.sqrt(variance))
        divergence += float(kl)
    product = multiply_by_class(mean, second, evidence.classes)
    misfit = (mean * (product - 2 * evidence.cross) + spread * own).sum(axis=1)
    found = replace(
        block,
        mean=mean,
        axes=np.eye(len(prior)),
        spread=spread,
        prior=prior,
        slab=slab,
        false_sign=false_sign,
    )
    return found, misfit, divergence


def rescale(belief: Belief, second: Array) -> Belief:
    """Give the factors unit variance, which is the only change of them that keeps zeros zero."""
    sizes = np.sqrt(np.diag(second) / second[0, 0])
    sizes[: belief.n_terms] = 1
    return belief.with_blocks(
        [
            replace(x.turned(np.diag(sizes[x.columns])), prior=x.prior * sizes[x.columns] ** 2)
            for x in belief.blocks
        ]
    )
