"""A few single features' effects on the outcome: the sum of single effects (Wang et al., 2020).

Each effect is most likely none, and otherwise on one of the candidates, with a normal
size. The other coefficients are integrated out, as by Cui et al. (2024).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pmjive.model import constants
from pmjive.support.types import Array

# An effect's prior sd, for a standardised candidate, is any of these, in units of the noise.
_SIZES = np.array([0.25, 0.5, 1, 2, 4])[:, None, None]


class Effects(NamedTuple):
    mean: Array  # (effect, candidate, column)
    second: Array  # (candidate, column): the second moments, summed over the effects


class Marginal(NamedTuple):
    """One column's precision, with the other coefficients integrated out: ``W - A A'``."""

    weights: Array
    root: Array  # A

    def times(self, values: Array) -> Array:
        product: Array = self.weights * values - self.root @ (values @ self.root)
        return product


def fitted(
    candidates: Array, working: Array, marginals: Sequence[Marginal], start: Array, scale: float
) -> Effects:
    """Update the effects whose means are in `start`, and add more while each is likelier than none.

    With the information h and the score s, a size of variance v has the log Bayes factor
    ``(s**2 / (h + 1 / v) - log(1 + v h)) / 2``, summed over the columns. `scale` is the noise's sd.
    """
    squares = np.square(candidates)
    information = np.column_stack(
        [w @ squares - np.square(a.T @ candidates).sum(axis=0) for w, a in marginals]
    )
    spread = 1 / (information.clip(0) + (scale * _SIZES) ** -2)
    means = list(start)
    left = working - candidates @ start.sum(axis=0)
    for _ in range(constants.WINDOW):
        kept = list[Array]()
        second = np.zeros(information.shape)
        for i in range(constants.SINGLE_EFFECTS):
            left = left + candidates @ means[i] if i < len(means) else left
            score = candidates.T @ np.column_stack(
                [x.times(y) for x, y in zip(marginals, left.T, strict=True)]
            )
            logs = (score**2 * spread + np.log(spread / (scale * _SIZES) ** 2)).sum(axis=-1) / 2
            evidence = (
                special.logsumexp(logs) - np.log(logs.size) + special.logit(constants.SINGLE_CHANCE)
            )
            if evidence > 0:
                chance = (special.softmax(logs) * special.expit(evidence))[..., None]
                kept.append((chance * spread * score).sum(axis=0))
                second += (chance * (spread + (spread * score) ** 2)).sum(axis=0)
                left = left - candidates @ kept[-1]
            elif i >= len(means):
                break
        means = kept
        if not means:
            break
    return Effects(np.reshape(means, (len(means), *information.shape)), second)
