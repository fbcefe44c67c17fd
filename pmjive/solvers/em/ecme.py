"""Recombine each block's loadings to maximise the likelihood itself (ECME: Liu and Rubin, 1994).

A wide block all but fixes the scores, so the EM takes thousands of steps to learn which of its
directions are shared. That needs only a few numbers for each subject, and is solved here at once.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from scipy.optimize import minimize

from pmjive.backend.compat import built_once, interpret
from pmjive.backend.ops import class_moments, class_product, whitener
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.statistics.held import Statistics
from pmjive.support.types import Array


def recombined(parameters: Parameters, statistics: Statistics, structure: Structure) -> Parameters:
    rows = statistics.rows
    slices = statistics.columns.slices
    identity = np.eye(structure.rank)
    loadings = parameters.loadings
    weighted = parameters.loadings / parameters.noise[:, None]
    centred = rows.masked(rows.values - np.outer(rows.weight, parameters.mean))
    raw = np.array([centred[:, part] @ weighted[part] for part in slices])
    outer = (weighted[:, :, None] * loadings[:, None, :]).reshape(len(loadings), -1)
    precision = np.array([rows.observed[:, part] @ outer[part] for part in slices])
    data = precision.reshape(len(slices), -1, *identity.shape), raw, rows.pattern, rows.sizes * 1.0
    free = structure.mask[:, :, None] * structure.mask[:, None, :] / np.sqrt(statistics.n_subjects)

    def changes(moves: Array) -> Array:
        return identity + moves.reshape(free.shape) * free

    origin = _likelihood()(changes(np.zeros(free.size)), *data)[0]

    def cost(moves: Array) -> tuple[float, Array]:
        value, gradient = _likelihood()(changes(moves), *data)
        return float(origin - value), -(gradient * free).ravel()

    options = {"maxiter": 150, "ftol": 1e-11, "gtol": 1e-6}
    optimum = minimize(cost, np.zeros(free.size), jac=True, method="L-BFGS-B", options=options)
    if not optimum.fun < 0:
        return parameters
    parts = [
        loadings[part] @ change for part, change in zip(slices, changes(optimum.x), strict=True)
    ]
    return replace(parameters, loadings=np.concatenate(parts))


@built_once
def _likelihood() -> Callable[..., list[Array]]:
    """The terms that depend on the changes (block, component, component), and their gradient."""
    changes = pt.dtensor3()
    precision = pt.dtensor4()
    raw = pt.dtensor3()
    pattern = pt.lvector()
    sizes = pt.dvector()
    half = precision @ changes[:, None]
    root = whitener((changes.mT[:, None] @ half).sum(axis=0) + pt.eye(changes.shape[1]))
    covariance = root.mT @ root
    projected = (raw @ changes).sum(axis=0)
    scores = class_product(projected, covariance, pattern)
    log_root = pt.log(pt.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    value = (scores * projected).sum() / 2 + sizes @ log_root
    second = class_moments(scores, scores, pattern, sizes.shape[0])
    second += sizes[:, None, None] * covariance
    gradient = raw.mT @ scores - (half @ second).sum(axis=1)
    return interpret([changes, precision, raw, pattern, sizes], [value, gradient])
