"""A family's own parameters, such as dispersions and cutpoints, by penalised Fisher scoring.

On their unconstrained scale they have a normal prior. A pooled one's mean and variance are learnt
from the block's features, and a shared one has the same value in all of them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pmjive.data.statistics.streamed import add_each
from pmjive.model import constants
from pmjive.model.noise_priors import NormalParameters
from pmjive.model.observation import Observation
from pmjive.posterior.parameters import BlockPosterior
from pmjive.support.types import Array


class Steps:
    """Gathers one block's gradients over a sweep, and then takes a step.

    The information is estimated by the outer products of the cells' gradients, which overstate it
    far from the maximum. So step sizes follow Rprop (Riedmiller and Braun, 1993): they grow while a
    parameter keeps its direction, and halve when it reverses. Near the maximum the estimate is
    right, so a size stays below the step's length in standard errors, or 1.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation, self.elbo = observation, 0.0
        self.sums: Any = None
        self.last: Any = 0.0
        self.size: Any = 1.0
        self._fixed: tuple[Array | None, float] = None, 0.0

    def fixed(self, block: BlockPosterior, values: Array) -> float:
        """The terms of all cells' log density that change with these parameters alone."""
        if self._fixed[0] is not block.own:
            self._fixed = block.own, float(self.observation.fixed(values, block.own).sum())
        return self._fixed[1]

    def add(self, block: BlockPosterior, values: Array, eta: Array, sd: Array) -> None:
        if self.observation.n_parameters:
            sums = self.observation.gradient(values, eta, sd, block.own)
            self.sums = add_each(self.sums, sums) if self.sums else sums

    def take(self, block: BlockPosterior) -> BlockPosterior:
        """Also sets `elbo`, the parameters' term by Laplace's method.

        That is ``log prior(theta) + log|2 pi inv(information + prior precision)| / 2``.
        """
        if not self.sums:
            return block
        (gradient, information), self.sums = self.sums, None
        assert isinstance(block.noise_prior, NormalParameters)
        theta, centre, variance = block.own, block.noise_prior.mean, block.noise_prior.variance
        shared, own = self.observation.shared, np.flatnonzero(~self.observation.shared)
        precision = information[:, own[:, None], own] + np.diag(1 / variance[own])
        covariance, pull = np.linalg.inv(precision), (theta - centre) / variance
        total = np.einsum("jaa->a", information) + 1 / variance
        # Newton's step in all of them at once, by the Schur complement for the shared ones.
        step, tie = np.zeros(theta.shape), information[:, own][:, :, shared]
        alone, follows = (covariance @ (gradient - pull)[:, own, None])[..., 0], covariance @ tie
        left = (information[:, shared][:, :, shared] - tie.mT @ follows).sum(axis=0)
        wanted = (gradient.sum(axis=0) - pull[0])[shared] - np.einsum("jab,ja->b", tie, alone)
        step[:, shared] = common = np.linalg.solve(left + np.diag(1 / variance[shared]), wanted)
        step[:, own] = alone - follows @ common.clip(-1, 1)
        misfit = pull * (theta - centre) + np.log(variance)
        cost = misfit[:, own].sum() + np.linalg.slogdet(precision)[1].sum()
        self.elbo = -float(cost + (misfit[0] + np.log(total))[shared].sum()) / 2
        change = np.select([step * self.last < 0, 2 * abs(step) > abs(self.last)], [0.5, 1.5], 1)
        known = np.where(shared, total, np.einsum("jaa->ja", information) + 1 / variance)
        longest = np.sqrt(step**2 * known).clip(1, 10)
        self.size, self.last = np.minimum(self.size * change, longest), step
        theta = theta + np.clip(self.size * step, -1, 1)
        if self.observation.pooled and len(theta) > 2:
            # One more feature, as variable as the prior before pooling, keeps the variance from 0.
            centre, variance = centre.copy(), variance.copy()
            centre[own] = theta[:, own].mean(axis=0)
            squares = np.square(theta - centre)[:, own].sum(axis=0)
            squares += np.einsum("jaa->a", covariance)
            variance[own] = (squares + constants.PARAMETER_SD**2) / (len(theta) + 1)
        return replace(block, own=theta, noise_prior=NormalParameters(centre, variance))
