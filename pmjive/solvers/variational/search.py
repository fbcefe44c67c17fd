"""Learn how many factors there are, and which blocks each loads on, under independent scores.

New factors start on every block, and the learnt priors take them off where they are not needed.
Factors are added while the residuals hold more. Then whatever noise could have made is dropped.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from pmjive.components.random_matrix import stands_out
from pmjive.model import constants
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.variational import growth
from pmjive.solvers.variational.ascent import Ascent, Step
from pmjive.solvers.variational.sources import Source
from pmjive.support.types import Array


def signal(posterior: ParameterPosterior) -> Array:
    """(block, factor): the mean loadings' sum of squared t statistics."""
    return posterior.by_factor([x.information @ np.square(x.mean) for x in posterior.blocks])


def _second(posterior: ParameterPosterior) -> Array:
    """The same with the loadings' second moments in place of their squared means."""
    return posterior.by_factor([x.information @ (x.mean**2 + x.variance) for x in posterior.blocks])


def relevance(posterior: ParameterPosterior) -> Array:
    """(block, factor): the share of the loadings' second moment that their means make."""
    shares = [(x.mean**2).sum(axis=0) / (np.diag(x.second) + 1e-300) for x in posterior.blocks]
    return posterior.by_factor(shares)


@dataclass(eq=False)
class Search:
    ascent: Ascent
    source: Source
    degrees: Array  # each block's subjects, less the design's terms
    limits: Array  # the most components that each block can have
    max_rank: int
    tol: float
    met_cap: bool = False

    def run(self, start: ParameterPosterior, goal: float | None = None, prune: Any = None) -> Step:
        limit = constants.SEARCH_ITERATIONS
        return self.ascent.run(self.source, start, self.tol, limit, prune, goal)

    def grow(self, posterior: ParameterPosterior) -> ParameterPosterior:
        """Until a round of proposals adds nothing that lasts."""
        spare = constants.SPARE_AXES
        while len(self.ascent.trace) <= self.ascent.max_iter:
            before = posterior.rank
            residuals, scores = growth.proposals(self.source, posterior, self.degrees, spare)
            scores = scores[:, : max(2 * self.max_rank + constants.SPARE_AXES - before, 0)]
            if scores.shape[1]:
                wider = growth.widened(posterior, residuals, scores)
                found, _, following = self.run(wider, prune=self.alive)
                posterior = following.masked(found.mask & self._strong(found))
            if posterior.rank <= before and not spare:
                break
            spare = 0
        return posterior

    def prune(self, posterior: ParameterPosterior) -> Step:
        """Take factors off the blocks where they are irrelevant, and refit, until none is."""
        while True:
            step = self.run(posterior.masked(self._wanted(posterior)))
            posterior = step.following
            if (self._wanted(posterior) == posterior.mask).all():
                return step

    def eliminate(self, step: Step, blocks: Array) -> Step:
        """Backward elimination of each block's weakest own factor, and its weakest shared one.

        The ELBO alone would be too hard on weak factors, so `_coupling` is added to it.
        """
        for k, own in product(np.flatnonzero(blocks), (True, False)):
            while (among := (on := step.posterior.mask)[k] & ((on.sum(axis=0) == 1) == own)).any():
                mask, weakest = on.copy(), np.where(among, signal(step.posterior)[k], np.inf)
                mask[k, c := weakest.argmin()] = False
                margin = constants.ALLOWANCE if own else -constants.WORTH
                goal = step.elbo + self._coupling(step.posterior)[k, c] + margin
                undo = self.source.checkpoint()
                if (trial := self.run(step.following.masked(mask), goal)).elbo < goal:
                    undo()
                    break
                step = trial
        left = step.following
        return step if (self._wanted(left) == left.mask).all() else self.prune(left)

    def _coupling(self, posterior: ParameterPosterior) -> Array:
        """(block, factor): what the ELBO loses by taking scores and loadings for independent.

        To first order that is half the sum, over the cells, of the product of their variances in
        units of noise.
        """
        strength = (_second(posterior) / self.source.block_sizes[:, None]).sum(axis=0)
        loss: Array = (_second(posterior) - signal(posterior)) / (2 + 2 * strength)
        return loss

    def alive(self, step: Step) -> ParameterPosterior:
        """Without the factors that have all but vanished, which would only cost time."""
        alive = (relevance(step.posterior) > constants.RELEVANCE**3).any(axis=0)
        alive &= signal(step.posterior).sum(axis=0) > 1
        return step.following if alive.all() else step.following.masked(step.posterior.mask & alive)

    def _strong(self, posterior: ParameterPosterior) -> Array:
        """Whether each factor stands above the noise of the blocks in which it is relevant."""
        mask, blocks = relevance(posterior) > constants.RELEVANCE, posterior.blocks
        s = (_second(posterior) / self.degrees[:, None].clip(1) * mask).sum(axis=0)
        widths = np.array([len(block.mean) for block in blocks]) - (mask.sum(axis=1) - 1).clip(0)
        p, n = (widths.clip(1) @ mask).clip(1), (self.degrees[:, None] * mask).max(axis=0).clip(2)
        strong: Array = stands_out(s, p, n, constants.MARGIN)
        return strong

    def _wanted(self, posterior: ParameterPosterior) -> Array:
        """The mask of what is relevant and strong, less the weakest beyond each limit."""
        mask = (relevance(posterior) > constants.RELEVANCE) & self._strong(posterior)
        strength = signal(posterior)
        for k, limit in enumerate(self.limits):
            mask[k, np.argsort(-strength[k] * mask[k], kind="stable")[limit:]] = False
        wide = [len(block.mean) > 1 for block in posterior.blocks]
        mask &= mask[wide].any(axis=0)  # one feature cannot tell a factor from its noise
        order = np.argsort(-(strength * mask).sum(axis=0), kind="stable")
        self.met_cap |= bool(mask[:, order[self.max_rank :]].any())
        mask[:, order[self.max_rank :]] = False
        return mask
