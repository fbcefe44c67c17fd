"""The tail of a normal distribution, beyond a limit.

A `side` is -1 for the tail below the limit, and 1 for that above it. With the *depth*
``a = side (mean - limit) / sd``, the tail has the probability ``Phi(a)``, and

    hazard = phi(a) / Phi(a)             E[x | tail] = mean + side sd hazard
    lost = hazard (a + hazard)           Var[x | tail] = sd**2 (1 - lost)
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pmjive.support.types import Array, Moments

#: At this depth a tail is everything, to 197 digits. Further in, its hazard would underflow to 0.
DEEPEST = 30.0
# From here outwards, rounding spoils `lost` more than its series ``1 - 1 / a**2`` does.
_SERIES = -300.0


class Tail(NamedTuple):
    depth: Array
    log_probability: Array
    hazard: Array
    lost: Array

    @classmethod
    def at(cls, depth: Array) -> "Tail":
        """Far out it takes the scaled complementary error function: slower, but always finite."""
        depth = np.minimum(depth, DEEPEST)
        probability = special.ndtr(np.maximum(depth, -DEEPEST))
        log_probability = np.log(probability)
        hazard = np.exp(-np.square(depth) / 2) / (np.sqrt(2 * np.pi) * probability)
        far = depth < -DEEPEST
        if not far.any():
            return cls(depth, log_probability, hazard, hazard * (depth + hazard))
        log_probability[far] = special.log_ndtr(depth[far])
        hazard[far] = np.sqrt(2 / np.pi) / special.erfcx(depth[far] * -np.sqrt(0.5))
        series = 1 - 1 / np.minimum(depth, _SERIES) ** 2
        lost = np.where(depth < _SERIES, series, hazard * (depth + hazard))
        return cls(depth, log_probability, hazard, lost)


def moments(mean: Array, variance: Array, limit: Array, side: Array) -> Moments:
    """The mean and the variance beyond the limit."""
    sd = np.sqrt(variance)
    tail = Tail.at(side * (mean - limit) / sd)
    return mean + side * sd * tail.hazard, variance * (1 - tail.lost)


def clipped_mean(mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """Of a normal variable that is moved to any limit that it passes."""
    total = mean
    for limit, side in ((lower, -1), (upper, 1)):
        exists = np.isfinite(limit) & (sd > 0)
        depth = side * (mean - np.where(exists, limit, 0)) / np.where(exists, sd, 1)
        excess = depth * special.ndtr(depth) + np.exp(-(depth**2) / 2) / np.sqrt(2 * np.pi)
        total = total - side * sd * np.where(exists, excess, 0)
    return total


def drawn(mean: Array, sd: Array, limit: Array, side: Array, rng: np.random.Generator) -> Array:
    """A value beyond each limit, by inverting the distribution function on its log scale."""
    log_tail = special.log_ndtr(side * (mean - limit) / sd)
    log_chance = log_tail - rng.standard_exponential(log_tail.shape)
    return np.asarray(mean - side * sd * special.ndtri_exp(log_chance))


def completed(
    values: Array, sides: Array, mean: Array, sd: Array, rng: np.random.Generator
) -> Array:
    """The `values`, with each censored one `drawn`. Without any, no random number is used."""
    censored = np.nonzero(sides)
    mean, sd = (np.broadcast_to(x, values.shape)[censored] for x in (mean, sd))
    values = values.copy()
    values[censored] = drawn(mean, sd, values[censored], sides[censored], rng)
    return values
