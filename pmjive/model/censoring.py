"""A censored cell as a Gaussian term, by expectation propagation (Minka, 2001).

The cell's likelihood is ``Phi(side (eta - limit) / sigma)``. Its *term* is
``exp((h eta - w eta**2 / 2) / sigma**2)``, as for any other cell. Without that term, its linear
predictor has the *cavity* distribution ``Normal(m, v)``; the term is chosen to give eta the mean
and the variance that the likelihood would. With ``S**2 = sigma**2 + v``, and the `Tail` at the
depth ``a = side (m - limit) / S``,

    w = lost sigma**2 / (S**2 - lost v)
    h = w E[eta] + sigma**2 side hazard / S,       E[eta] = m + v side hazard / S

It is exact for a row with one censored cell. The usual variational term would not be: it takes the
noise for all of a cell's uncertainty, and so shrinks the loadings.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmjive.backend.ops import outer_products
from pmjive.components.truncation import DEEPEST, Tail
from pmjive.model import constants
from pmjive.support.types import Array, Tensor

# A term makes at most all but this share of its linear predictor's precision. It could seem to make
# more than all where the loadings are uncertain too, and then would leave no cavity.
_LEAST_KEPT = 1e-3
# The marginal density's terms have settled when they move by less; that takes some twenty steps.
_SETTLED = 1e-9
_MOST_STEPS = 300


class Matched(NamedTuple):
    """By censored cell."""

    w: Array
    h: Array
    squares: Array  # the expectation of ``(x - eta)**2``, over the values beyond the limit
    #: In the ELBO, the cell's expected log density: ``log Phi(a) + KL(q(eta) || cavity)``.
    density: Array


def matched(
    mean: Array, variance: Array, w: Array, h: Array, noise: Array, limit: Array, side: Array
) -> Matched:
    """The next terms, from the linear predictors' moments under the present terms `w` and `h`."""
    kept = np.maximum(1 - w * variance / noise, _LEAST_KEPT)
    gradient = (h - w * mean) / noise
    cavity_variance = variance / kept
    cavity_mean = mean - gradient * cavity_variance
    total = noise + cavity_variance
    signed_root = side / np.sqrt(total)
    tail = Tail.at((cavity_mean - limit) * signed_root)
    slope = tail.hazard * signed_root
    weight = tail.lost * noise / (total - tail.lost * cavity_variance)
    divergence = (kept - 1 - np.log(kept) + gradient**2 * cavity_variance) / 2
    return Matched(
        w=weight,
        h=weight * (cavity_mean + cavity_variance * slope) + noise * slope,
        squares=noise * (1 - noise * tail.depth * tail.hazard / total),
        density=tail.log_probability + divergence,
    )


def marginal_density(
    values: Array, sides: Array, mean: Array, loadings: Array, noise: Array
) -> tuple[float, Array, Array, Array]:
    """The log density of independent rows with standard normal scores integrated out.

    Also returns its gradients in the `mean`, the `loadings` and the `noise`. At their fixed point
    the terms count as constants there (Seeger, 2005). All arrays but the loadings are by cell.
    """
    if not (np.isfinite(mean).all() and np.isfinite(loadings).all() and (noise > 0).all()):
        return -np.inf, 0 * mean, 0 * loadings, 0 * noise
    observed = ~np.isnan(values)
    centred = np.where(observed, values - mean, 0.0)
    cells = np.nonzero(sides)
    limit = centred[cells]
    w = 1.0 * observed
    h = centred.copy()
    rank = loadings.shape[1]
    products = outer_products(loadings)
    for _ in range(_MOST_STEPS):
        precision = np.eye(rank) + ((w / noise) @ products).reshape(len(w), rank, rank)
        covariance = np.linalg.inv(precision)
        scores = (covariance @ ((h / noise) @ loadings)[..., None])[..., 0]
        eta = scores @ loadings.T
        variance = covariance.reshape(len(w), -1) @ products.T
        terms = w[cells], h[cells]
        following = matched(eta[cells], variance[cells], *terms, noise[cells], limit, sides[cells])
        steps = following.w - w[cells], (following.h - h[cells]) / np.sqrt(noise[cells])
        if np.abs(steps).max(initial=0) < _SETTLED:
            break
        w[cells] += constants.DAMPING * (following.w - w[cells])
        h[cells] += constants.DAMPING * (following.h - h[cells])

    squares = np.square(centred - eta) + variance
    squares[cells] = following.squares
    by_cell = -(np.log(2 * np.pi * noise) + squares / noise) / 2
    by_cell[cells] = following.density
    moments = np.einsum("icc->", covariance) + np.square(scores).sum()
    divergence = (moments - scores.size + np.linalg.slogdet(precision)[1].sum()) / 2
    in_mean = (h - w * eta) / noise
    summed = ((w / noise).T @ covariance.reshape(len(w), -1)).reshape(len(loadings), rank, rank)
    in_loadings = in_mean.T @ scores - np.einsum("jab,jb->ja", summed, loadings)
    in_noise = observed * (squares / noise - 1) / (2 * noise)
    return float(by_cell[observed].sum() - divergence), in_mean, in_loadings, in_noise


def residual(eta: Array, noise: Array, limit: Array, side: Array) -> Array:
    """The expectation of ``x - eta`` beyond the limit, for a linear predictor that is known."""
    sd = np.sqrt(noise)
    return np.asarray(side * sd * Tail.at(side * (eta - limit) / sd).hazard)


def residual_graph(eta: Tensor, noise: Array, limit: Array, side: Array) -> Tensor:
    """`residual`, for the PyMC model."""
    sd = np.sqrt(noise)
    depth = pt.minimum(side * (eta - limit) / sd, DEEPEST)
    return side * sd * np.sqrt(2 / np.pi) / pt.erfcx(depth * -np.sqrt(0.5))
