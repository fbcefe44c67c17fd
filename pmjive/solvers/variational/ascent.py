"""Raise the ELBO by coordinate ascent, with the factors on the blocks that they are on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pmjive.engine.sums import BlockSums, ResidualSums
from pmjive.model import constants, noise_priors
from pmjive.model.score_priors import ScoreSums
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.solvers.run import Report, silent
from pmjive.solvers.variational import coefficients, rotation
from pmjive.solvers.variational.passes import Passes
from pmjive.support.types import Array


class Step(NamedTuple):
    posterior: ParameterPosterior
    elbo: float  # of `posterior`
    following: ParameterPosterior  # with new priors: where the next step starts

    @property
    def objective(self) -> float:
        """The ELBO with the score prior's parameters taken for unknown, and not for given."""
        return self.elbo - self.posterior.prior.penalty


@dataclass(eq=False)
class Ascent:
    """Counts iterations across the stages of a fit."""

    noise: Sequence[str]  # each block's model, or "family"
    units: Sequence[Array]  # of each block's features
    trend: Array  # the columns of the design whose prior variances are learnt
    max_iter: int
    report: Report = silent
    offset: float = 0.0  # makes an ELBO that of the preprocessed features
    trace: list[float] = field(default_factory=list)
    converged: bool = False

    def run(
        self,
        passes: Passes,
        posterior: ParameterPosterior,
        tol: float,
        limit: int = 10**9,
        prune: Callable[[Step], ParameterPosterior] | None = None,
        goal: float | None = None,
    ) -> Step:
        """Stop when an iteration gains less than `tol`, or after `limit` iterations.

        Below a `goal` it goes on for as long as that is within reach, whatever `tol`. There is
        always one iteration, whatever `max_iter`.
        """
        values: list[float] = []
        while True:
            rising = len(values) < 2 or values[-1] > values[-2] - tol
            step = self.step(passes, posterior, rising)
            if not np.isfinite(step.elbo):
                raise FloatingPointError(
                    "The ELBO is not finite. Look for extreme values in the data, and check that "
                    "each family suits its block."
                )
            self.trace.append(step.elbo + self.offset)
            self.report(self.trace[-1])
            values.append(step.objective)
            self.converged = bool(_recent_gain(values) < tol)
            done = self.converged
            if goal is not None and len(values) > 2 and values[-1] < goal:
                done = _within_reach(values) < goal
            if done or len(values) >= limit or len(self.trace) > self.max_iter:
                return step
            posterior = step.following if prune is None else prune(step)

    def step(self, passes: Passes, posterior: ParameterPosterior, rising: bool = True) -> Step:
        """Update the scores, the coefficients, the noise and the priors, in that order.

        ELBO = sum over blocks (expected log-likelihood - KL of noise - KL of coefficients)
               - KL of scores
        """
        posterior, sums = passes.advance(posterior, rising)
        elbo = -sums.scores.divergence
        blocks = []
        for k, block in enumerate(posterior.blocks):
            block, block_elbo = self._updated(k, block, sums.blocks[k], posterior.n_terms)
            blocks.append(block)
            elbo += block_elbo
        posterior = posterior.with_blocks(blocks)

        expanded, score_sums = rotation.expand(posterior, sums.scores)
        blocks = []
        for k, block in enumerate(expanded.blocks):
            block = self._with_relevance(posterior.blocks[k], block, posterior.n_terms)
            if k in sums.residuals:
                block = _with_residual_variances(
                    block, sums.residuals[k], self.noise[k] != "family"
                )
            blocks.append(block)
        return Step(posterior, elbo, _with_score_prior(expanded.with_blocks(blocks), score_sums))

    def _updated(
        self, k: int, block: BlockPosterior, sums: BlockSums, n_terms: int
    ) -> tuple[BlockPosterior, float]:
        """With new coefficients and noise; and the block's terms of the ELBO."""
        block, misfit, divergence = coefficients.updated(block, sums, n_terms)
        weight = sums.information[sums.classes]
        if not isinstance(block.noise_prior, noise_priors.NoisePrior):
            elbo = sums.constant - float(misfit.sum()) / 2 - divergence
            return replace(block, information=weight), elbo
        noise = noise_priors.update(
            self.noise[k], sums.counts, sums.squares + misfit, block.noise_prior, self.units[k]
        )
        block = replace(
            block,
            precision=noise.precision,
            noise_shape=noise.shape,
            noise_prior=noise.prior,
            information=noise.precision * weight,
        )
        return block, sums.constant + noise.elbo - divergence

    def _with_relevance(
        self, before: BlockPosterior, block: BlockPosterior, n_terms: int
    ) -> BlockPosterior:
        """New prior variances for the loadings and the trend, after `before` became `block`.

        The EM's update is the mean second moment, but it nears zero only as one over the iteration.
        So it is multiplied by how much further MacKay's (1992) update,
        ``sum E[w]**2 / sum (1 - Var(w) / v)``, would have gone before the rotation.
        """
        old = before.prior.variance
        determined = np.maximum(len(before.mean) - before.variance.sum(axis=0) / old, 1e-12)
        further = np.square(before.mean).sum(axis=0) / determined / before.second.diagonal()
        learnt = np.maximum(block.second.diagonal() * further, 1e-12)
        variance = block.prior.variance.copy()
        variance[self.trend] = np.maximum(learnt[self.trend], constants.TREND_SD_FLOOR**2)
        if block.prior.learns_relevance:
            variance[n_terms:] = learnt[n_terms:]
        return replace(block, prior=replace(block.prior, variance=variance))


def _recent_gain(values: Sequence[float]) -> float:
    """For each iteration, over the last window."""
    if len(values) <= constants.WINDOW:
        return np.inf
    recent = values[-1 - constants.WINDOW :]
    return (max(recent) - min(recent)) / constants.WINDOW


def _within_reach(values: Sequence[float]) -> float:
    """The most that the objective can come to.

    Gains that fall as the power 4/3 of the iteration, or faster, add up to at most three times the
    last gain for each iteration so far.
    """
    return values[-1] + 3 * len(values) * (values[-1] - values[-2])


def _with_residual_variances(
    block: BlockPosterior, sums: ResidualSums, gaussian: bool
) -> BlockPosterior:
    residuals = block.residuals
    if residuals.personal.size:
        gradient = sums.gradient[:, :-1]
        information = sums.information[:, :-1, :-1]
        if gaussian:  # its noise precision is learnt alongside, and so is profiled out
            mixed = sums.information[:, -1, :-1]
            slope = mixed / np.maximum(sums.information[:, -1, -1:], 0.5)
            gradient = gradient - slope * sums.gradient[:, -1:]
            information = information - slope[:, :, None] * mixed[:, None]
        residuals = residuals.with_personal(gradient, information)
    if gaussian and len(residuals.site_noise) > 1:
        residuals = residuals.with_site_noise(sums.site_squares, sums.site_degrees)
    return replace(block, residuals=residuals)


def _with_score_prior(posterior: ParameterPosterior, sums: ScoreSums) -> ParameterPosterior:
    if not posterior.prior.is_learning:
        return posterior
    prior = posterior.prior.updated(sums)
    scale = prior.drifted_scale()
    if scale is not None:
        posterior = posterior.rescaled(scale)
        prior = prior.mapped(np.diag(1 / scale))
    return replace(posterior, prior=prior)
