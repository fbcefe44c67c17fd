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
from pmjive.solvers.variational.passes import Passes
from pmjive.support.types import Array


def signal(posterior: ParameterPosterior) -> Array:
    """(block, factor): the mean loadings' sum of squared t statistics."""
    return posterior.by_factor([x.information @ np.square(x.mean) for x in posterior.blocks])


def uncertainty(posterior: ParameterPosterior) -> Array:
    """The same with the loadings' variances in place of their squared means."""
    return posterior.by_factor([x.information @ x.variance for x in posterior.blocks])


def relevance(posterior: ParameterPosterior) -> Array:
    """(block, factor): the share of the loadings' second moment that their means make."""
    shares = [
        np.square(x.mean).sum(axis=0) / (x.second.diagonal() + 1e-300) for x in posterior.blocks
    ]
    return posterior.by_factor(shares)


@dataclass(eq=False)
class Search:
    ascent: Ascent
    passes: Passes
    degrees: Array  # each block's subjects, less the design's terms
    limits: Array  # the most components that each block can have
    max_rank: int
    tol: float
    curved: bool  # whether some cells are not linear in the factors, by a link or a limit
    met_cap: bool = False

    def run(self, start: ParameterPosterior, goal: float | None = None, prune: Any = None) -> Step:
        limit = constants.SEARCH_ITERATIONS
        return self.ascent.run(self.passes, start, self.tol, limit, prune, goal)

    def grow(self, posterior: ParameterPosterior) -> ParameterPosterior:
        """Until a round of proposals adds nothing that lasts."""
        spare = constants.SPARE_AXES
        while len(self.ascent.trace) <= self.ascent.max_iter:
            rank_before = posterior.rank
            residuals = growth.residuals(self.passes.data, posterior, self.passes.block_sizes)
            scores = growth.proposals(residuals, posterior, self.degrees, spare, self.curved)
            room = 2 * self.max_rank + constants.SPARE_AXES - rank_before
            scores = scores[:, : max(room, 0)]
            if scores.shape[1]:
                step = self.run(growth.widened(posterior, residuals, scores), prune=self.alive)
                lasting = step.posterior.mask & self._strong(step.posterior)
                posterior = step.following.masked(lasting)
            if posterior.rank <= rank_before and not spare:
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
        """Backward elimination of each block's weakest own factor, and its weakest shared one."""
        for k, own in product(np.flatnonzero(blocks).tolist(), (True, False)):
            while True:
                without = self._without_weakest(step, k, own)
                if without is None:
                    break
                step = without
        if (self._wanted(step.following) == step.following.mask).all():
            return step
        return self.prune(step.following)

    def alive(self, step: Step) -> ParameterPosterior:
        """Without the factors that have all but vanished, which would only cost time."""
        alive = (relevance(step.posterior) > constants.RELEVANCE**3).any(axis=0)
        alive &= signal(step.posterior).sum(axis=0) > 1
        return step.following if alive.all() else step.following.masked(step.posterior.mask & alive)

    def _without_weakest(self, step: Step, k: int, own: bool) -> Step | None:
        """The fit without a block's weakest `own` or shared factor, if that is as good.

        The ELBO alone would be too hard on weak factors, so `_coupling` is added to it.
        """
        mask = step.posterior.mask.copy()
        candidates = mask[k] & ((mask.sum(axis=0) == 1) == own)
        if not candidates.any():
            return None
        weakest = np.where(candidates, signal(step.posterior)[k], np.inf).argmin()
        mask[k, weakest] = False
        margin = constants.ALLOWANCE if own else -constants.WORTH
        goal = step.elbo + self._coupling(step.posterior)[k, weakest] + margin
        undo = self.passes.checkpoint()
        trial = self.run(step.following.masked(mask), goal)
        if trial.elbo >= goal:
            return trial
        undo()
        return None

    def _coupling(self, posterior: ParameterPosterior) -> Array:
        """(block, factor): what the ELBO loses by taking scores and loadings for independent.

        To first order that is half the sum, over the cells, of the product of their variances in
        units of noise.
        """
        variances = uncertainty(posterior)
        strength = ((signal(posterior) + variances) / self.passes.block_sizes[:, None]).sum(axis=0)
        return np.asarray(variances / (2 + 2 * strength))

    def _strong(self, posterior: ParameterPosterior) -> Array:
        """Whether each factor stands above the noise of the blocks in which it is relevant."""
        relevant = relevance(posterior) > constants.RELEVANCE
        second_moments = signal(posterior) + uncertainty(posterior)
        strength = (second_moments / self.degrees[:, None].clip(1) * relevant).sum(axis=0)
        widths = np.array([len(block.mean) for block in posterior.blocks])
        free_widths = (widths - (relevant.sum(axis=1) - 1).clip(0)).clip(1)
        n_features = (free_widths @ relevant).clip(1)
        n_subjects = (self.degrees[:, None] * relevant).max(axis=0).clip(2)
        return np.asarray(stands_out(strength, n_features, n_subjects, constants.MARGIN))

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
