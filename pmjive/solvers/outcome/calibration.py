"""The classes' calibration slopes (van Houwelingen and le Cessie, 1990).

Normal coefficients with one prior for all classes miss two things. Classes are often clusters with
a gap between them, and their probabilities then come out too timid. And classes often lie along
one line, so that their other contrasts are noise. The linear predictors are therefore multiplied by
their slope in the leave-one-out predictions; then all but their first principal contrast by
theirs, and so on for the first few.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pmjive.model import constants
from pmjive.posterior.outcome import OutcomePosterior
from pmjive.support.types import Array

_DEVIATES = np.linspace(-3.5, 3.5, 15)


def calibrated(
    posterior: OutcomePosterior, classes: Array, mean: Array, variance: Array
) -> OutcomePosterior:
    """`mean` and `variance` are leave-one-out. A slope is averaged over its posterior.

    Its logarithm has a normal prior, which is wider by the ratio of the first contrast's spread to
    its own, up to four times.
    """
    centre = mean.mean(axis=0)
    seen = (np.arange(len(classes)), classes)
    left = mean - centre
    width = mean.shape[1]
    contrasts = left - left.mean(axis=1, keepdims=True) * (width > 1)
    _, spreads, axes = np.linalg.svd(contrasts, full_matrices=False)
    change = np.eye(width)
    for i in range(np.clip(width - 1, 1, constants.CALIBRATION_SLOPES)):
        sd = constants.CALIBRATION_SD * min(spreads[0] / (spreads[i] + 1e-300), 4)
        part = change @ axes[i:].T @ axes[i:]
        options = (left @ (change + np.expm1(sd * x) * part) for x in _DEVIATES)
        chances = (posterior.likelihood.predicted(centre + x, variance) for x in options)
        logs = [np.log(x["probability"][seen] + 1e-300).sum() for x in chances]
        change += np.expm1(sd * _DEVIATES @ special.softmax(logs - _DEVIATES**2 / 2)) * part
    coefficients = posterior.mean @ change
    coefficients[0] += centre - centre @ change
    features = posterior.features @ change
    direct = posterior.direct @ change
    return replace(posterior, mean=coefficients, features=features, direct=direct)
