"""A study's model with dense matrices over all of its rows, written apart from the package's."""

import numpy as np
import pandas as pd


def kernels(person, time=None):
    """For the levels of a person, a slope, a drift and a visit; every row must have data."""
    same = np.equal.outer(*[np.asarray(person, dtype=object)] * 2) * 1.0
    if same.sum() == len(same):
        return same[None]
    if time is None:
        return np.array([same, np.eye(len(same))])
    by_person = pd.Series(np.asarray(time)).groupby(np.asarray(person))
    elapsed = np.asarray(time) - by_person.transform("min").to_numpy()
    spans = by_person.max() - by_person.min()
    slope = (elapsed - elapsed.mean()) / elapsed.std()
    drift = np.exp(-np.abs(np.subtract.outer(elapsed, elapsed)) / spans[spans > 0].median())
    return np.array([same, same * np.outer(slope, slope), same * drift, np.eye(len(same))])


def covariance(posterior, kernels, site):
    """Of (row, factor) and then (row, feature), flattened, under point estimates."""
    q, blocks = posterior.n_terms, posterior.blocks
    levels = getattr(posterior.prior, "levels", [posterior.prior.covariance])
    scores = sum(map(np.kron, kernels, levels))
    loadings = np.kron(np.eye(len(site)), np.vstack([x.mean[:, q:] for x in blocks]))
    noise = np.concatenate([1 / x.precision for x in blocks])
    personal = np.vstack([x.residuals.personal for x in blocks]) * noise[:, None]
    lasting = sum(np.kron(k, np.diag(x)) for k, x in zip(kernels, personal.T, strict=False))
    by_site = np.hstack([np.outer(x.residuals.site_noise[site], 1 / x.precision) for x in blocks])
    signal = loadings @ scores @ loadings.T + lasting
    return scores, loadings @ scores, signal, by_site.ravel()
