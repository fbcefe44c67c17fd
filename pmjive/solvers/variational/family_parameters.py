"""A family's own parameters, such as dispersions and cutpoints, by penalised Fisher scoring.

On their unconstrained scale they have a normal prior. A pooled one's mean and variance are learnt
from the block's features, and a shared one has the same value in all of them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pmjive.model import constants
from pmjive.model.noise_priors import NormalParameters
from pmjive.model.observation import Observation
from pmjive.posterior.parameters import BlockPosterior
from pmjive.support.types import Array


class FamilySteps:
    """One block's steps.

    The information is estimated by the outer products of the cells' gradients, which overstate it
    far from the maximum. So step sizes follow Rprop (Riedmiller and Braun, 1993): they grow while a
    parameter keeps its direction, and halve when it reverses. Near the maximum the estimate is
    right, so a size stays below the step's length in standard errors, or 1.
    """

    def __init__(self, observation: Observation) -> None:
        self.observation = observation
        #: The parameters' term of the ELBO by Laplace's method, as of the last step:
        #: ``log prior(theta) + log|2 pi inv(information + prior precision)| / 2``.
        self.elbo = 0.0
        self.last_step: Any = 0.0
        self.size: Any = 1.0

    def take(self, block: BlockPosterior, gradient: Array, information: Array) -> BlockPosterior:
        """From each feature's `gradient` and `information`."""
        prior = block.noise_prior
        assert isinstance(prior, NormalParameters)
        shared = self.observation.shared
        own = np.flatnonzero(~shared)
        pull = (block.own - prior.mean) / prior.variance
        own_precision = information[:, own[:, None], own] + np.diag(1 / prior.variance[own])
        own_covariance = np.linalg.inv(own_precision)
        total_precision = np.einsum("jaa->a", information) + 1 / prior.variance

        misfit = pull * (block.own - prior.mean) + np.log(prior.variance)
        own_cost = misfit[:, own].sum() + np.linalg.slogdet(own_precision)[1].sum()
        shared_cost = (misfit[0] + np.log(total_precision))[shared].sum()
        self.elbo = -float(own_cost + shared_cost) / 2

        # Newton's step in all of them at once, by the Schur complement for the shared ones.
        mixed = information[:, own][:, :, shared]
        alone = (own_covariance @ (gradient - pull)[:, own, None])[..., 0]
        follows = own_covariance @ mixed
        complement = (information[:, shared][:, :, shared] - mixed.mT @ follows).sum(axis=0)
        complement += np.diag(1 / prior.variance[shared])
        left = (gradient.sum(axis=0) - pull[0])[shared] - np.einsum("jab,ja->b", mixed, alone)
        shared_step = np.linalg.solve(complement, left)
        step = np.zeros(block.own.shape)
        step[:, shared] = shared_step
        step[:, own] = alone - follows @ shared_step.clip(-1, 1)

        by_feature = np.einsum("jaa->ja", information) + 1 / prior.variance
        self._adapt(step, np.where(shared, total_precision, by_feature))
        theta = block.own + np.clip(self.size * step, -1, 1)
        if self.observation.pooled and len(theta) > 2:
            prior = _pooled(prior, theta, own, own_covariance)
        return replace(block, own=theta, noise_prior=prior)

    def _adapt(self, step: Array, precision: Array) -> None:
        reverses = step * self.last_step < 0
        continues = 2 * abs(step) > abs(self.last_step)
        change = np.select([reverses, continues], [0.5, 1.5], 1)
        self.size = np.minimum(self.size * change, np.sqrt(step**2 * precision).clip(1, 10))
        self.last_step = step


def _pooled(
    prior: NormalParameters, theta: Array, own: Array, covariance: Array
) -> NormalParameters:
    """The EM's step. One more feature, with the first prior's variance, keeps it from 0."""
    centre = prior.mean.copy()
    centre[own] = theta[:, own].mean(axis=0)
    squares = np.square(theta - centre)[:, own].sum(axis=0) + np.einsum("jaa->a", covariance)
    variance = prior.variance.copy()
    variance[own] = (squares + constants.PARAMETER_SD**2) / (len(theta) + 1)
    return NormalParameters(centre, variance)
