"""Raise the ELBO by coordinate ascent, with the factors on the blocks that they are on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pmjive.model import constants, noise_priors
from pmjive.model.loading_priors import LoadingPrior, Sums
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.solvers.run import Report, silent
from pmjive.solvers.variational import rotation
from pmjive.solvers.variational.sources import Source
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
    units: Sequence[Array]
    max_iter: int
    report: Report = silent
    offset: float = 0.0  # makes an ELBO that of the preprocessed features
    trace: list[float] = field(default_factory=list)
    converged: bool = False

    def run(
        self,
        source: Source,
        posterior: ParameterPosterior,
        tol: float,
        limit: int = 10**9,
        prune: Callable[[Step], ParameterPosterior] | None = None,
        goal: float | None = None,
    ) -> Step:
        """Stop when an iteration gains less than `tol`, or after `limit` iterations.

        Below a `goal` it goes on for as long as that is within reach, whatever `tol`. Gains that
        fall as the power 4/3 of the iteration, or faster, add up to at most three times the last
        gain for each iteration so far. There is always one iteration, whatever `max_iter`.
        """
        values: list[float] = []
        while True:
            step = self.step(source, posterior, len(values) < 2 or values[-1] > values[-2] - tol)
            if not np.isfinite(step.elbo):
                raise FloatingPointError(
                    "The ELBO is not finite. Look for extreme values in the data, and check that "
                    "each family suits its block."
                )
            self.trace.append(step.elbo + self.offset)
            self.report(self.trace[-1])
            values.append(step.objective)
            recent = values[-1 - constants.WINDOW :]
            gain = np.ptp(recent) / constants.WINDOW if len(recent) > constants.WINDOW else np.inf
            self.converged = bool(gain < tol)
            done = self.converged
            if goal is not None and len(values) > 2 and values[-1] < goal:
                done = values[-1] + len(values) * 3 * (values[-1] - values[-2]) < goal
            if done or len(values) >= limit or len(self.trace) > self.max_iter:
                return step
            posterior = step.following if prune is None else prune(step)

    def step(self, source: Source, posterior: ParameterPosterior, rising: bool = True) -> Step:
        """Update the scores, the coefficients, the noise and the priors, in that order.

        ELBO = sum over blocks (expected log-likelihood - KL of noise - KL of coefficients)
               - KL of scores
        """
        posterior, log_det, second, sums = source.sweep(posterior, rising)
        q, n, prior = posterior.n_terms, source.n_subjects, posterior.prior
        found = [self._block(k, x, sums[k], q) for k, x in enumerate(posterior.blocks)]
        elbo = sum(term for _, term in found) - prior.divergence(second[q:, q:], log_det, n)
        posterior = posterior.with_blocks([block for block, _ in found])
        following, second = rotation.expand(posterior, second)
        if not posterior.sparse:
            pairs = zip(posterior.blocks, following.blocks, strict=True)
            following = following.with_blocks([with_relevance(*x, q) for x in pairs])
        return Step(posterior, elbo, replace(following, prior=prior.updated(second, n)))

    def _block(
        self, k: int, block: BlockPosterior, sums: Sums, q: int
    ) -> tuple[BlockPosterior, float]:
        new = block.prior.posterior(sums, block.precision, block.mean, q)
        block = replace(block, mean=new.mean, axes=new.axes, spread=new.spread, prior=new.prior)
        block, likelihood = replace(block, false_sign=new.false_sign), -float(new.misfit.sum()) / 2
        if isinstance(old := block.noise_prior, noise_priors.InverseGammaNoise):
            given = sums.counts, sums.squares + new.misfit, old, self.units[k]
            precision, shape, prior, likelihood = noise_priors.update(self.noise[k], *given)
            block = replace(block, precision=precision, noise_shape=shape, noise_prior=prior)
        block = replace(block, information=block.precision * sums.second[sums.classes, 0, 0])
        return block, likelihood + sums.constant - new.divergence


def with_relevance(old: BlockPosterior, block: BlockPosterior, q: int) -> BlockPosterior:
    """New prior variances for the loadings, after `old` has been rotated into `block`.

    The EM's update is the loadings' mean second moment, but it nears zero only as one over the
    iteration. So it is multiplied by how much further MacKay's (1992) update,
    ``sum E[w]**2 / sum (1 - Var(w) / v)``, would have gone before the rotation.
    """
    p, prior = len(old.mean), old.prior.variance
    known = np.maximum(p - old.variance.sum(axis=0) / prior, 1e-12)
    further = np.square(old.mean).sum(axis=0) / known / np.diag(old.second)
    learnt = np.maximum(np.diag(block.second) * further, 1e-12)
    return replace(block, prior=LoadingPrior(np.r_[prior[:q], learnt[q:]]))
