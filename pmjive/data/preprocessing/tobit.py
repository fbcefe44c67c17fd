"""Centring and scaling of features with censored values: Tobin's (1958) regression.

With ``u = gamma' d - theta x``, a measured value x has the log density ``log theta - u**2 / 2``,
and a censored one ``log Phi(side u)``. That is concave in gamma and theta (Olsen, 1978), so
Newton's method finds the slopes ``gamma / theta`` and the standard deviation ``1 / theta``.
"""

from functools import partial

import numpy as np

from pmjive.components.truncation import Tail
from pmjive.data.preprocessing.steps import Regression
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.support.types import Array

#: A feature with fewer measured values is set aside: two give a mean and a spread, and no check.
FEWEST_MEASURED = 3
# The precision of a normal prior on gamma, for terms of unit size. It keeps a slope finite where
# one class is wholly censored, and is worth a hundredth of one value.
_RIDGE = 0.01
# Of larger data this many cells are read, from evenly spaced rows; or this many rows, if more.
_CELLS = 2**22
_ROWS = 1000
_STEPS = 50
_TOLERANCE = 1e-6


def count_censored(cohort: Cohort) -> Array:
    """(feature)."""
    if cohort.limits is None:
        return np.zeros(cohort.shape[1], dtype=int)
    return np.asarray(cohort.total(_n_censored))


def too_censored(counts: Array, n_censored: Array) -> Array:
    return (n_censored > 0) & (counts - n_censored < FEWEST_MEASURED)


def corrected(regression: Regression, cohort: Cohort, n_censored: Array) -> Regression:
    """Least squares with the limits put in, redone for each feature that has censored values."""
    sd = np.where(too_censored(regression.counts, n_censored), 0.0, regression.sd)
    coefficients = regression.coefficients.copy()
    features = np.flatnonzero((n_censored > 0) & (sd > 0) & np.isfinite(sd))
    if len(features):
        step = max(min(cohort.shape[0] * len(features) // _CELLS, cohort.shape[0] // _ROWS), 1)
        sampled = cohort.total(partial(_sample, step, features))
        values, sides = (np.concatenate(parts) for parts in zip(*sampled, strict=True))
        design = cohort.design[::step]
        size = np.sqrt(np.square(design).mean(axis=0)).clip(1e-300)
        residuals = (values - design @ coefficients[:, features]) / sd[features]
        gamma, theta = _newton(design / size, residuals, sides)
        sd[features] /= theta
        coefficients[:, features] += gamma / size[:, None] * sd[features]
        counts = regression.counts[features]
        sd[features] *= np.sqrt(counts / (counts - 1))  # as for a feature that is never censored
    return regression._replace(coefficients=coefficients, sd=sd, n_censored=n_censored)


def _n_censored(chunk: Chunk) -> Array:
    return np.asarray(np.count_nonzero(chunk.sides(), axis=0))


def _sample(step: int, features: Array, chunk: Chunk) -> list[tuple[Array, Array]]:
    rows = slice(-chunk.start % step, None, step)
    return [(chunk.values[rows, features], chunk.sides()[rows, features])]


def _newton(design: Array, values: Array, sides: Array) -> tuple[Array, Array]:
    """gamma (term, feature) and theta (feature), for values that least squares has standardised."""
    observed = ~np.isnan(values)
    values = np.nan_to_num(values)
    censored = np.nonzero(sides)
    side = sides[censored]
    n_measured = (observed & (sides == 0)).sum(axis=0).clip(1)
    n_terms = design.shape[1]
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    gamma = np.zeros((n_terms, values.shape[1]))
    theta = np.ones(values.shape[1])
    for _ in range(_STEPS):
        u = design @ gamma - theta * values
        tail = Tail.at(side * u[censored])
        slope = -u * observed
        slope[censored] = side * tail.hazard
        weight = 1.0 * observed
        weight[censored] = tail.lost
        in_gamma = design.T @ slope - _RIDGE * gamma
        in_theta = n_measured / theta - (slope * values).sum(axis=0)
        information = np.empty((len(theta), n_terms + 1, n_terms + 1))
        information[:, :-1, :-1] = (weight.T @ products).reshape(-1, n_terms, n_terms)
        information[:, :-1, :-1] += _RIDGE * np.eye(n_terms)
        information[:, -1, :-1] = information[:, :-1, -1] = -(weight * values).T @ design
        information[:, -1, -1] = n_measured / theta**2 + (weight * values**2).sum(axis=0)
        step = np.linalg.solve(information, np.vstack([in_gamma, in_theta]).T[..., None])[..., 0].T
        step /= np.maximum(-2 * step[-1] / theta, 1)  # so that theta stays positive
        gamma += step[:-1]
        theta += step[-1]
        if np.abs(step).max() < _TOLERANCE:
            break
    return gamma, theta
