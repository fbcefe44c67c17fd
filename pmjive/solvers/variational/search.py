"""Learn how many factors there are, and which blocks share each.

Start generously with every factor on every block, and let the learnt priors switch links off. Add
factors while the residuals hold more. Then make the structure exact, drop what noise could have
made, and split what is not shown to be shared.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmjive.components.random_matrix import largest_noise
from pmjive.solvers.variational import growth, links
from pmjive.solvers.variational.ascent import Ascent, Step, relevance, signal
from pmjive.solvers.variational.belief import Belief
from pmjive.solvers.variational.sources import Source
from pmjive.solvers.variational.subjects import Subjects
from pmjive.support.types import Array

# A link is on where its loadings' means make more than this share of their second moment.
_ON = 0.3
# In Tracy-Widom scales, beyond the largest component that noise makes.
_MARGIN = 2.0
# A link must add this much to the bound, since its own prior is fitted.
_WORTH = 2.0
# A whole factor that is not dying may cost this much, since the bound ignores how scores and
# loadings move together. In simulations most true weak ones cost under 10, surplus ones over 20.
_HANDICAP, _ALIVE = 12.0, 0.5
_GAP, _SURE = 0.3, 1e-3


@dataclass(eq=False)
class Search:
    ascent: Ascent
    subjects: Subjects
    limits: Array  # the most components that each block can have
    max_rank: int
    tol: float
    met_cap: bool = False
    tested: list[links.Link] = field(default_factory=list)
    rejected: list[links.Link] = field(default_factory=list)
    _mask: Any = None  # that of `tested`

    def dense(self, source: Source, belief: Belief) -> Belief:
        """Grow until a round of proposals adds nothing that lasts."""
        generous = True
        while len(self.ascent.trace) <= self.ascent.max_iter:
            before = belief.rank
            residuals, scores = growth.proposals(source, belief, generous)
            room = self.max_rank + 10 - before
            if scores.shape[1] and room > 0:
                belief = growth.widened(belief, residuals, scores[:, :room], source.n_subjects)
                step = self.ascent.run(source, belief, self.tol, 150, self._without_dead)
                belief = step.following.masked(step.belief.mask & self._strong(step.belief, source))
            if belief.rank <= before + before // 20 and not generous:
                break
            generous = False
        return belief

    def exact(self, source: Source, belief: Belief) -> Belief:
        """Switch links off, and refit, until all that are left are on, shown and worth having."""
        step = self._shown(source, belief)
        lean = self._lean(source, step)
        if lean is not step:
            # Surplus factors may have been standing in for a link.
            if (linked := growth.relinked(source, lean.following)) is not None:
                lean = self.ascent.run(source, linked, self.tol, 40)
            step = self._shown(source, lean.following, lean)
        belief = step.following.masked(self._within_limits(step.following, step.belief.mask))
        self._tests_of(belief)
        return belief

    def _shown(self, source: Source, belief: Belief, step: Step | None = None) -> Step:
        """Until every link is on, and every shared one beats chance. `step` led to `belief`."""
        for _ in range(12):
            wanted = self._wanted(belief, source)
            changed = step is None or not (wanted == belief.mask).all()
            belief = belief.masked(wanted)
            if step is not None:
                sources, mask = links.split(belief.mask, self._test(belief))
                if len(sources) > belief.rank:
                    self.rejected += [x for x in self.tested if x.q > links.LEVEL]
                    belief, changed = belief.restructured(sources, mask), True
                if not changed:
                    return step
            step = self.ascent.run(source, belief, self.tol, 40)
            belief = step.following
        assert step is not None
        return step

    def _test(self, belief: Belief) -> list[links.Link]:
        self.tested = self.subjects.tester.test(self.subjects.factors(belief)[0], belief.mask)
        self._mask = belief.mask
        return self.tested

    def _tests_of(self, belief: Belief) -> list[links.Link]:
        return self.tested if np.array_equal(self._mask, belief.mask) else self._test(belief)

    def _lean(self, source: Source, step: Step) -> Step:
        """Try the bound without doubtful links, for as long as it does not miss them.

        A link is doubtful if it is far weaker than its block's others, or if the block is so
        narrow that surplus factors could hold their ground by taking over features' noise. The
        bound is too hard on weak factors to judge the rest.
        """
        for k, block in enumerate(step.belief.blocks):
            crowded = 2 * step.belief.mask[k].sum() >= len(block.mean)
            while (own := np.flatnonzero(step.belief.mask[k])).size:
                mask = step.belief.mask.copy()
                sizes = np.square(step.belief.blocks[k].mean[:, -len(own) :]).sum(axis=0)
                weakest = np.append(np.sort(sizes), np.inf if len(own) == 1 else 0)[:4]
                if not (crowded or (weakest[:-1] < _GAP * weakest[1:]).any()):
                    break
                sure = [
                    x.factor for x in self._tests_of(step.belief) if x.q < _SURE and k in x[1:3]
                ]
                if np.isin(own, sure).all():
                    break
                c = own[np.where(np.isin(own, sure), np.inf, sizes).argmin()]
                mask[k, c] = False
                alive = not mask[:, c].any() and relevance(step.belief)[k, c] > _ALIVE
                alive &= len(own) < 0.55 * len(block.mean)
                goal = step.bound + (_HANDICAP / (1 + crowded) if alive else -_WORTH)
                trial = self.ascent.run(
                    source, step.following.masked(mask), self.tol, 40, goal=goal
                )
                if trial.bound < goal:
                    break
                step = trial
        return step

    def _without_dead(self, step: Step) -> Belief:
        alive = (relevance(step.belief) > 0.04).any(axis=0) & (step.determined > 1)
        return step.following if alive.all() else step.following.masked(step.belief.mask & alive)

    def _wanted(self, belief: Belief, source: Source) -> Array:
        mask = relevance(belief) > _ON
        return self._within_limits(belief, mask & self._strong(belief, source))

    def _strong(self, belief: Belief, source: Source) -> Array:
        """Whether each factor stands above the noise of the blocks that it is on in.

        Loadings of squared length ``s`` raise an eigenvalue to ``(1 + s) (1 + p / (n s))``.
        """
        mask = relevance(belief) > _ON
        sizes = source.block_sizes[:, None]
        seconds = belief.by_factor(
            [x.information @ (x.mean**2 + x.variance) for x in belief.blocks]
        )
        s = np.maximum((seconds / sizes * mask).sum(axis=0), 1e-12)
        others = np.maximum(mask.sum(axis=1, keepdims=True) - 1, 0)
        widths = np.array([[len(block.mean)] for block in belief.blocks])
        p = np.maximum((np.maximum(widths - others, 1) * mask).sum(axis=0), 1)
        n = np.maximum(((sizes - 1) * mask).max(axis=0), 2)
        clears = (1 + s) * (n + p / s) > largest_noise(p, n, _MARGIN)
        strong: Array = clears & (s**2 > p / n) & (widths * mask).sum(axis=0).astype(bool)
        return strong

    def _within_limits(self, belief: Belief, mask: Array) -> Array:
        """Drop a block's weakest links beyond its limit, and the weakest factors beyond the cap."""
        mask, strength = mask.copy(), signal(belief)
        single = np.array([len(block.mean) == 1 for block in belief.blocks])
        for k, limit in enumerate(self.limits):
            mask[k, np.argsort(-strength[k] * mask[k], kind="stable")[limit:]] = False
        mask &= mask[~single].any(axis=0)  # one feature cannot tell a factor from its noise
        order = np.argsort(-(strength * mask).sum(axis=0), kind="stable")
        self.met_cap |= bool(mask[:, order[self.max_rank :]].any())
        mask[:, order[self.max_rank :]] = False
        return mask
