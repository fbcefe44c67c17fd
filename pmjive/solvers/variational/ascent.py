"""Raise the bound, with the factors and the blocks that they load on as they are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pmjive.solvers.run import Report, silent
from pmjive.solvers.variational import graphs, noise, rotation, sparse
from pmjive.solvers.variational.belief import Belief, Block
from pmjive.solvers.variational.sources import Evidence, Source
from pmjive.support.types import Array

_WINDOW = 3


class NoiseModel(NamedTuple):
    name: str  # "pooled", "diagonal" or "isotropic"; or "family" for a block that is not Gaussian
    sizes: Array | None = None  # the features' standard deviations, if they differ


class Step(NamedTuple):
    belief: Belief
    bound: float  # of `belief`
    following: Belief  # turned, and with new priors: where the next step starts
    determined: Array  # (factor): its `signal` over all blocks


@dataclass(eq=False)
class Ascent:
    """Counts iterations across the stages of a fit."""

    models: Sequence[NoiseModel]
    max_iter: int
    report: Report = silent
    offset: float = 0.0  # makes a bound that of the preprocessed features
    trace: list[float] = field(default_factory=list)
    converged: bool = False

    def run(
        self,
        source: Source,
        belief: Belief,
        tol: float,
        limit: int = 10**9,
        prune: Callable[[Step], Belief] | None = None,
        goal: float = -np.inf,
    ) -> Step:
        """Iterate until an iteration gains less than `tol`, or a `goal` is plainly out of reach.

        There is always one iteration, whatever `max_iter`.
        """
        recent: list[float] = []
        while True:
            step = self.step(source, belief)
            if not np.isfinite(step.bound):
                raise FloatingPointError(
                    "The variational bound is not finite. Look for extreme values in the data, "
                    "and check that each family suits its block."
                )
            self.trace.append(step.bound + self.offset)
            self.report(self.trace[-1])
            source.heed(step.bound - recent[-1] + tol if recent else np.inf)
            recent.append(step.bound)
            self.converged = (
                len(recent) > _WINDOW and float(np.ptp(recent[-1 - _WINDOW :])) < _WINDOW * tol
            )
            if self.converged or len(recent) >= limit or len(self.trace) > self.max_iter:
                return step
            if len(recent) > 2 and step.bound + 25 * abs(recent[-1] - recent[-2]) < goal:
                return step
            belief = step.following if prune is None else prune(step)

    @property
    def _relearn(self) -> bool:
        """The noise's prior moves slowly, and costs as much to learn as all else in a small fit."""
        return len(self.trace) < 12 or len(self.trace) % 3 == 0

    def step(self, source: Source, belief: Belief) -> Step:
        belief, divergence, second, evidence = source.sweep(belief)
        q, bound, blocks = belief.n_terms, -divergence, []
        for block, seen, model in zip(belief.blocks, evidence, self.models, strict=True):
            block, term = _update(block, seen, model, q, self._relearn)
            blocks.append(block)
            bound += term
        belief = following = belief.with_blocks(blocks)
        if blocks[0].slab is not None:
            following = sparse.rescale(belief, second)
        elif belief.rank:
            boosts = [_boost(block) for block in blocks]
            if belief.mixing is None:
                following = rotation.improve(belief, second)
            pairs = zip(following.blocks, boosts, strict=True)
            following = belief.with_blocks([_with_priors(x, boost, q) for x, boost in pairs])
        return Step(belief, bound, following, signal(belief).sum(axis=0))


def signal(belief: Belief) -> Array:
    """(block, factor): the squared length of the mean loadings, in a subject's units of noise."""
    return belief.by_factor([x.information @ np.square(x.mean) for x in belief.blocks])


def relevance(belief: Belief) -> Array:
    """(block, factor): the share of the loadings' second moment that their means make."""
    return belief.by_factor(
        [
            np.square(x.mean).sum(axis=0) / np.maximum(np.diag(x.second), 1e-300)
            for x in belief.blocks
        ]
    )


def _update(
    block: Block, seen: Evidence, model: NoiseModel, n_terms: int, relearn: bool
) -> tuple[Block, float]:
    """The block's coefficients, then its noise; and its term of the bound."""
    if block.slab is None:
        mean, axes, spread, misfit, kl = graphs.coefficients(len(seen.second) == 1)(
            block.mean, seen.cross, seen.second, seen.classes, block.precision, block.prior
        )
        block, divergence = replace(block, mean=mean, axes=axes, spread=spread), float(kl)
    else:
        block, misfit, divergence = sparse.update(block, seen, n_terms)
    fit = -float(misfit.sum()) / 2
    if model.name != "family":
        found = noise.update(
            model.name, seen.counts, seen.squares + misfit, block.extra, model.sizes, relearn
        )
        block, fit = replace(block, precision=found.precision, extra=found.extra), found.bound
    block = replace(block, information=block.precision * seen.second[seen.classes, 0, 0])
    return block, fit + seen.constant - divergence


def _boost(block: Block) -> Array:
    """How much further than the EM's step Fisher scoring would take each prior variance.

    The EM's step nears zero only as one over the iteration, so links would take long to go.
    """
    variance = block.variance
    known = np.maximum(1 - variance / block.prior, 1e-12)  # each feature's say in the matter
    excess = (block.mean**2 + variance - block.prior).sum(axis=0)
    scored = block.prior + excess / np.square(known).sum(axis=0)
    boost: Array = np.clip(scored / (block.prior + excess / len(variance)), 0.7, 1.5)
    return boost


def _with_priors(block: Block, boost: Array, n_terms: int) -> Block:
    best = np.diag(block.second) / len(block.mean)
    learnt = np.maximum(best * boost, np.minimum(best, 0.01 / block.information.mean()))
    return replace(block, prior=np.where(block.columns < n_terms, block.prior, learnt))
