"""How well two blocks' directions can correlate by chance, given how many each can choose from."""

from collections.abc import Iterator

import numpy as np
from scipy.special import fdtrc, gammaincc

from pmjive.support.types import Array

# The Tracy-Widom law of order 1 as a shifted gamma distribution (Chiani, 2014).
_SHAPE, _SCALE, _SHIFT = 46.446, 0.186054, 9.84801


def p_value(square: Array, a: Array, b: Array, n: Array) -> Array:
    """The chance of a largest squared canonical correlation this high (Johnstone, 2008).

    The two sides have `a` and `b` dimensions, among `n` independent subjects.
    """
    a, b, room = np.maximum(a, 1), np.maximum(b, 1), np.maximum(n - 1, 2)
    with np.errstate(all="ignore"):
        gamma, phi = (
            2 * np.arcsin(np.sqrt((x - 0.5) / room)) for x in (np.minimum(a, b), np.maximum(a, b))
        )
        centre = 2 * np.log(np.tan((phi + gamma) / 2))
        scale = np.cbrt(16 / (room**2 * np.sin(phi + gamma) ** 2 * np.sin(phi) * np.sin(gamma)))
        square = np.clip(square, 1e-300, 1 - 1e-15)
        deviate = (np.log(square / (1 - square)) - centre) / scale
        p = gammaincc(_SHAPE, np.maximum(deviate + _SHIFT, 0) / _SCALE)
    return np.where(a + b + 2 < n, np.nan_to_num(p, nan=1.0), 1.0)


def p_of_the_rest(correlations: Array, a: int, b: int, n: int) -> Array:
    """For each canonical correlation, the chance of it and all later ones being this high.

    This is Wilks's test in Rao's approximation, which sees many moderate correlations.
    """
    j = np.arange(len(correlations))
    log_lambda = np.cumsum(np.log1p(-np.minimum(correlations**2, 1 - 1e-15))[::-1])[::-1]
    first = (a - j) * (b - j)
    squares = (a - j) ** 2 + (b - j) ** 2
    t = np.sqrt(np.where(squares > 5, (first**2 - 4) / np.maximum(squares - 5, 1), 1))
    second = (n - (a + b + 1) / 2) * t - first / 2 + 1
    p = fdtrc(first, np.maximum(second, 1), np.expm1(-log_lambda / t) * second / first)
    return np.where(a + b + 2 < n, p, 1.0)


def ladder(size: int) -> list[int]:
    """Numbers of leading directions to try, since strong ones have fewer rivals: 2, 5, 12, ..."""
    steps = [round(2 * 2.4**i) for i in range(12)]
    return [step for step in steps if step < 0.75 * size] + [size] * (size > 0)


def tempered(scores: Array) -> Array:
    """Centred scores whose outlying subjects are drawn in, since two can meet by chance."""
    centred = scores - scores.mean(axis=0)
    size = max(centred.shape[1], 1)
    leverage = np.square(centred / np.maximum(centred.std(axis=0), 1e-12))
    # Beyond 2.5 standard deviations along an axis, or overall, a subject counts no more.
    limit = np.maximum(
        leverage.sum(axis=1) / (size + 2 * np.sqrt(2 * size)),
        leverage.max(axis=1, initial=0) / 6.25,
    )
    weights: Array = 1 / np.sqrt(np.maximum(limit, 1))[:, None]
    return weights * centred - (weights * centred).mean(axis=0)


def rungs(a: int, b: int) -> Iterator[tuple[int, int]]:
    return ((d, e) for d in ladder(a) for e in ladder(b))
