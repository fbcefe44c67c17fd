"""Updates for conditional distributions that have no closed form."""

import math
from collections.abc import Callable

import numpy as np

from pmjive.support.types import Array

# The best acceptance rate of a random walk in one dimension (Gelman, Roberts and Gilks, 1996).
_ACCEPTANCE = 0.44


def accepted(log_ratio: Array, rng: np.random.Generator) -> Array:
    """The Metropolis rule, for independent proposals. A ratio of NaN is refused."""
    return np.asarray(-rng.standard_exponential(np.shape(log_ratio)) < log_ratio)


def rotated(current: Array, mean: Array, deviation: Array, angle: Array) -> Array:
    """A proposal that is reversible under a normal distribution (Neal, 1998).

    `deviation` is a draw of it less its `mean`. At a right angle the proposal is an independent
    draw. A target that is this normal distribution times a weight accepts by the weights' ratio.
    """
    angle = np.minimum(angle, np.pi / 2)
    return np.asarray(mean + np.cos(angle) * (current - mean) + np.sin(angle) * deviation)


class StepSizes:
    """One for each of some independent updates, tuned by the Robbins-Monro rule."""

    def __init__(self, shape: int | tuple[int, ...], start: float) -> None:
        self._logarithms = np.full(shape, math.log(start))
        self._count = 0

    def drawn(self, rng: np.random.Generator) -> Array:
        """They vary at random, so that a chain can leave a place where the usual step fails."""
        return np.asarray(np.exp(self._logarithms) * rng.uniform(0.5, 1, self._logarithms.shape))

    def tune(self, was_accepted: Array) -> None:
        """At a size of pi, every angle that is `drawn` is a right angle already."""
        self._count += 1
        self._logarithms += (was_accepted - _ACCEPTANCE) / math.sqrt(self._count)
        np.minimum(self._logarithms, math.log(math.pi), out=self._logarithms)


def slice_step(
    log_density: Callable[[float], float], width: float, rng: np.random.Generator
) -> float:
    """A move from 0 by slice sampling, in a bracket of a fixed `width` (Neal, 2003, figure 5)."""
    level = log_density(0.0) - rng.standard_exponential()
    if not math.isfinite(level):
        return 0.0
    low = -width * rng.random()
    high = low + width
    while True:
        step = low + (high - low) * rng.random()
        if log_density(step) >= level:
            return step
        if step < 0:
            low = step
        else:
            high = step
