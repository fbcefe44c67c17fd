"""A family's own parameters, such as dispersions and cutpoints, by penalised Fisher scoring.

On their unconstrained scale they have a normal prior. A pooled one's mean and variance are learnt
from the block's features, and a shared one has the same value in all of them.
"""

from typing import Any

import numpy as np

from pmjive.model.observation import Observation
from pmjive.solvers.variational.belief import Block
from pmjive.support.types import Array


def slopes(
    observation: Observation, block: Block, values: Array, eta: Array, sd: Array
) -> list[Array]:
    """By feature, the sum of the cells' expected gradients and of their outer products."""
    gradient = observation.gradient(values, eta, sd, block.extra)
    return [gradient.sum(axis=0), np.einsum("ija,ijb->jab", gradient, gradient)]


class Pace:
    """Lengthens the steps of a parameter that creeps, and shortens those of one that swings.

    The gradients' outer product overstates the bend far from the maximum, and can understate it.
    """

    def __init__(self) -> None:
        self.last: Any = 0.0
        self.gain: Any = 1 / 1.6

    def __call__(self, step: Array) -> Array:
        change = np.where(
            step * self.last < 0, 0.4, np.where(abs(step) > 0.6 * abs(self.last), 1.6, 1)
        )
        self.gain, self.last = np.clip(self.gain * change, 0.05, 10), step
        paced: Array = np.clip(self.gain * step, -1, 1)
        return paced


def update(
    observation: Observation, extra: Array, slope: Array, information: Array, pace: Pace
) -> tuple[Array, float]:
    """The new table of parameters and priors, and by Laplace's method the old one's bound."""
    theta, centre, variance = (x.copy() for x in np.split(extra, 3, axis=1))
    shared, p = observation.shared, len(extra)
    own = np.flatnonzero(~shared)
    precision = information[:, own[:, None], own] + np.eye(len(own)) / variance[:, None, own]
    covariance = np.linalg.inv(precision)
    pull = (slope - (theta - centre) / variance)[:, own]
    step = np.zeros(theta.shape)
    step[:, own] = np.einsum("jab,jb->ja", covariance, pull)
    misfit = (theta - centre) ** 2 / variance + np.log(variance)
    bound = -(misfit[:, own].sum() + np.linalg.slogdet(precision)[1].sum()) / 2
    for c in np.flatnonzero(shared):
        total = information[:, c, c].sum() + 1 / variance[0, c]
        step[:, c] = (slope[:, c].sum() - (theta - centre)[0, c] / variance[0, c]) / total
        bound -= (misfit[0, c] + np.log(total)) / 2
    theta += pace(step)
    if observation.pooled and p > 2:
        centre[:, own] = theta[:, own].mean(axis=0)
        spread = theta[:, own].var(axis=0) + np.einsum("jaa->a", covariance) / p
        variance[:, own] = np.clip(spread, 0.05, 9.0)
    return np.hstack([theta, centre, variance]), float(bound)
