"""The covariances between features that a result implies, on the preprocessed scale."""

import numpy as np

from pmjive.estimates.state import State
from pmjive.support.types import Array


def of_scores(state: State) -> Array:
    """(..., component, component): under their prior, in each draw's own orientation."""
    posterior = state.posterior
    inverse = np.linalg.inv(posterior.change)
    covariance: Array = inverse @ posterior.prior.covariance @ inverse.mT
    if covariance.ndim == 2:
        return covariance
    return covariance.reshape(*state.parameters.noise.shape[:2], *covariance.shape[1:])


def between(state: State, first: Array, second: Array) -> Array:
    """(..., first, second), for positions among all features: ``W Cov(z) W'``.

    A feature's own variance has its residual's too. In another family, that is its personal part.
    """
    loadings = state.parameters.loadings
    covariance: Array = loadings[..., first, :] @ of_scores(state) @ loadings[..., second, :].mT
    rows, columns = np.nonzero(first[:, None] == second)
    covariance[..., rows, columns] += _residual_variance(state)[..., first[rows]]
    return covariance


def of_pairs(state: State, first: Array, second: Array) -> Array:
    """(..., pair): between each of the `first` features and its partner in another block."""
    loadings = state.parameters.loadings
    return np.asarray(
        np.vecdot(loadings[..., first, :] @ of_scores(state), loadings[..., second, :])
    )


def _residual_variance(state: State) -> Array:
    variance = state.parameters.noise.copy()
    for k in state.preprocessing.codings:
        personal = state.posterior.blocks[k].residuals.personal.sum(axis=1)
        variance[..., state.preprocessing.slices[k]] = personal * state.observations[k].unit ** 2
    return variance
