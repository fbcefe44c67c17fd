"""A Gaussian block's noise precisions: gamma distributions under a gamma prior."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pmjive.support.types import Array

#: The shape and rate of the prior where none is learnt: worth two subjects, and nearly flat.
VAGUE = (1.0, 0.01)

_MOVES = 1.3 ** np.array([-3.0, -1, 0, 1, 3])
_SHAPES = (0.3, 2000.0)
# The least noise variance, as a share of the feature's variance, for a feature that others fix.
_FLOOR = 1e-6


class Noise(NamedTuple):
    precision: Array
    extra: Array  # as in `Block`
    bound: float  # the expected log-likelihood less the precisions' divergence


def update(
    model: str, counts: Array, residual: Array, extra: Array, sizes: Array | None, relearn: bool
) -> Noise:
    """The best distributions given each feature's expected `residual` sum of squares.

    A pooled prior is on the noise's share of each feature's variance, or if the features' `sizes`
    are given and that has the higher bound, on the noise in the user's units.
    """
    h, r = counts / 2, np.maximum(residual, _FLOOR * counts) / 2
    shape, rate = VAGUE[0], np.full(len(h), VAGUE[1])
    if model == "isotropic":
        h, r, rate = h.sum(keepdims=True), r.sum(keepdims=True), rate[:1]
    elif model == "pooled" and not relearn:
        shape, rate = extra[0, 1], extra[:, 2]
    elif model == "pooled":
        units = [np.ones(len(h))] + ([] if sizes is None else [sizes**-2.0])
        _, shape, rate = max((_learnt(h, r, extra[0, 1], x) for x in units), key=lambda x: x[0])
    bound = _evidence(h, r, np.array(shape), rate) - h.sum() * np.log(2 * np.pi)
    table = np.column_stack([shape + h, np.full(len(h), shape), rate]) + np.zeros((len(counts), 1))
    return Noise(table[:, 0] / (rate + r), table, float(bound))


def _evidence(h: Array, r: Array, shape: Array, rate: Array) -> Array:
    terms = (
        shape * np.log(rate) - gammaln(shape) + gammaln(shape + h) - (shape + h) * np.log(rate + r)
    )
    total: Array = terms.sum(axis=-1)
    return total


def _learnt(h: Array, r: Array, shape: float, unit: Array) -> tuple[float, float, Array]:
    """Try shapes next to the last one, each with its best rate, found by Newton's method."""
    shapes = np.clip(shape * _MOVES, *_SHAPES)[:, None]
    rates = shapes * unit / np.mean(h * unit / r)
    for _ in range(3):
        share = rates / (rates + r)
        slope = (shapes - (shapes + h) * share).sum(axis=1, keepdims=True)
        bend = ((shapes + h) * share * (1 - share)).sum(axis=1, keepdims=True)
        rates = rates * np.exp(np.clip(slope / bend, -2, 2))
    values = _evidence(h, r, shapes, rates)
    best = int(values.argmax())
    return float(values[best]), float(shapes[best, 0]), rates[best]
