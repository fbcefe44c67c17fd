"""The moments of an equal mixture, such as that of a posterior's draws."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pmjive.support.types import Moments


def mixed(parts: Iterable[Moments], ndim: int | None = None) -> Moments:
    """Its mean and standard deviation, from the means and variances of its parts.

    A part with more than `ndim` dimensions is a batch of them. Sums are taken about the first mean,
    so that they lose no digits and keep what is known exactly.
    """
    origin: Any = None
    number = 0
    shift: Any = 0.0
    squares: Any = 0.0
    for mean, variance in parts:
        if ndim is None or mean.ndim == ndim:
            mean = mean[None]
            variance = variance[None]
        if origin is None:
            origin = mean[0]
        if number or len(mean) > 1:
            shift = shift + (mean - origin).sum(axis=0)
            variance = variance + np.square(mean - origin)
        squares = squares + variance.sum(axis=0)
        number += len(mean)
    variance = np.maximum(squares / number - (shift / number) ** 2, 0)
    return origin + shift / number, np.sqrt(variance)
