"""The coordinate ascent for a study with people or sites."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmjive.model import constants
from pmjive.model.level_priors import RepeatedScores
from pmjive.model.loading_priors import Sums
from pmjive.posterior.panel import Panel, Weights
from pmjive.posterior.panel_sweep import PanelSweep, sweep
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.posterior.pseudo import Refreshed
from pmjive.solvers.variational import family_parameters
from pmjive.solvers.variational.ascent import Ascent, Step, with_relevance
from pmjive.support.types import Array


class PanelSource:
    """A panel, with what the ascent keeps from one sweep to the next."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.block_sizes = panel, panel.table.has.sum(axis=0)
        self.damping, self.sweeps = constants.DAMPING, 0
        self.steps = {k: family_parameters.Steps(panel.observations[k]) for k in panel.curved}
        self.kept: dict[int, list[Weights]] = {}
        self.kept_for: Any = None

    def checkpoint(self) -> Callable[[], None]:
        """A function that brings back the pseudo-observations, after a trial that has failed."""
        panel = self.panel
        kept = {k: (panel.values[k].copy(), panel.weights[k].copy()) for k in panel.curved}

        def undo() -> None:
            for k, (values, weights) in kept.items():
                panel.values[k][:] = values
                panel.weights[k][:] = weights

        return undo

    def sweep(
        self, posterior: ParameterPosterior, rising: bool
    ) -> tuple[PanelSweep, list[BlockPosterior]]:
        """As `WithFamilies.sweep`. The residuals' costly variances move in some sweeps only."""
        damping = self.damping * (1.2 if rising else 0.5)
        self.damping = min(max(damping, constants.DAMPING / 4), constants.DAMPING)
        self.sweeps += 1
        learn = self.sweeps <= constants.WINDOW or self.sweeps % constants.WINDOW == 2
        blocks = list(posterior.blocks)
        if (key := (posterior.rank, *(x.residuals for x in blocks))) != self.kept_for:
            self.kept, self.kept_for = {}, key

        def refreshed(k: int, rows: Array, new: Refreshed) -> None:
            if learn:
                self.steps[k].add(blocks[k], self.panel.table.values[k][rows], new.eta, new.sd)

        options = {"variances": learn, "kept": self.kept, "refreshed": refreshed}
        found = sweep(self.panel, posterior, damping=self.damping, **options)  # type: ignore[arg-type]
        for k, steps in self.steps.items():
            constant = found.blocks[k].constant + steps.fixed(blocks[k], self.panel.table.values[k])
            blocks[k] = steps.take(blocks[k])
            found.blocks[k] = found.blocks[k]._replace(constant=constant + steps.elbo)
        return found, blocks


@dataclass(eq=False, kw_only=True)
class PanelAscent(Ascent):
    trend: slice  # the regressors of the trend in time
    learning: bool = True  # whether the scores' prior moves

    def step(self, source: Any, posterior: ParameterPosterior, rising: bool = True) -> Step:
        """As `Ascent.step`, with the same ELBO, but with no rotation of the factors."""
        swept, blocks = source.sweep(posterior, rising)
        q, prior = posterior.n_terms, posterior.prior
        found = [self._centred(k, x, swept.blocks[k], q) for k, x in enumerate(blocks)]
        posterior = posterior.with_blocks(block for block, _ in found)
        blocks = [self._with_priors(x, q, posterior.sparse) for x in posterior.blocks]
        for k, (slope, information, *by_site) in enumerate(swept.variances):
            residuals = blocks[k].residuals
            if residuals.personal.size:
                residuals = residuals.with_personal(slope, information)
            if len(residuals.site_noise) > 1 and source.panel.observations[k].gaussian:
                residuals = residuals.with_site_noise(by_site)
            blocks[k] = replace(blocks[k], residuals=residuals)
        following = posterior.with_blocks(blocks)
        if self.learning and posterior.rank:
            assert isinstance(prior, RepeatedScores)
            prior = prior.learnt(swept.gradient, swept.information)
            sizes = np.sqrt(np.diag(prior.covariance))
            following = replace(following.rescaled(sizes), prior=prior.mapped(np.diag(1 / sizes)))
        return Step(posterior, sum(term for _, term in found) - swept.divergence, following)

    def _centred(
        self, k: int, block: BlockPosterior, sums: Sums, q: int
    ) -> tuple[BlockPosterior, float]:
        """Update a block's coefficients as deviations from their prior's mean."""
        centre = np.zeros(block.mean.shape)
        if block.site_centre is not None:
            centre[:, self.trend.stop : q] = block.site_centre
        cross = sums.cross - np.einsum("jab,jb->ja", sums.second, centre)
        explained = ((sums.cross + cross) * centre).sum(axis=1)
        constant = sums.constant + (self.noise[k] == "family") * explained.sum() / 2
        left = sums._replace(cross=cross, squares=sums.squares - explained, constant=constant)
        block, term = self._block(k, replace(block, mean=block.mean - centre), left, q)
        # What the rows say of a loading depends on how its factor varies; this is the average.
        known = np.einsum("jaa->ja", sums.second)[:, q * (len(block.columns) > q) :].mean(axis=1)
        return replace(block, mean=block.mean + centre, information=block.precision * known), term

    def _with_priors(self, block: BlockPosterior, q: int, sparse: bool) -> BlockPosterior:
        """The trend's terms have learnt variances too, so it curves only as the data ask."""
        learnt = with_relevance(block, block, 0).prior.variance
        variance = block.prior.variance.copy()
        variance[self.trend] = learnt[self.trend].clip(constants.NOISE_RATE**2)
        variance[q:] = variance[q:] if sparse else learnt[q:]
        return replace(block, prior=replace(block.prior, variance=variance))
