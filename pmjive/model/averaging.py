"""What a family predicts for cells whose linear predictor is known only as a normal variable."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, logsumexp, ndtri

from pmjive.backend.compat import interpreted
from pmjive.model.observation import Observation, nodes
from pmjive.support.types import Array

_NODES = 31
_SIMULATED = 2000
_GRID = 61
# Simulated moments are interpolated between this many linear predictors, within this many standard
# deviations of the cells'. The steps are then a few tenths, where a cubic follows an exponential.
_TABULATED = 48
_COVERED = 5
_CELLS = 2**14


def moments(
    block: Observation, eta: Array, sd: Array, own: Array, ceiling: Any = np.inf
) -> tuple[Array, Array]:
    """The mean and standard deviation of a new measurement, (row, feature), by quadrature.

    The linear predictor is normal, but no higher than `ceiling`.
    """
    natural = block.natural(own)
    first = np.zeros(eta.shape)
    second = np.zeros(eta.shape)
    for point, weight in zip(*nodes(_NODES), strict=True):
        given = _given(block, block.scaled(np.minimum(eta + point * sd, ceiling)), natural)
        if given is None:
            simulate = _simulated if len(eta) <= _TABULATED else _interpolated
            return simulate(block, eta, sd, own, np.broadcast_to(ceiling, eta.shape))
        first += weight * given[0]
        second += weight * (given[1] + given[0] ** 2)
    return first, np.sqrt(np.maximum(second - first**2, 0))


def log_density(block: Observation, values: Array, eta: Array, sd: Array, own: Array) -> Array:
    """Of `values` as new measurements; NaN where they are."""
    densities = np.full(values.shape, np.nan)
    step = _CELLS // values.shape[1] + 1
    rows = np.flatnonzero(~np.isnan(values).all(axis=1))
    for some in (rows[i : i + step] for i in range(0, len(rows), step)):
        densities[some] = _integral(block, values[some], eta[some], sd[some], own)
    return np.where(np.isnan(values), np.nan, densities)


def saturated(block: Observation, values: Array, own: Array) -> Array:
    """Each value's highest log density at any linear predictor, from which deviance is measured."""
    if block.family.support == "real":
        return block.log_density(values, np.nan_to_num(values / block.unit)[None], own)[0]

    def density(eta: Array) -> Array:
        return np.nan_to_num(block.log_density(values, eta, own), nan=-1e300)

    best: Array = density(_peak(density, values.shape, 15)[None])[0]
    return best


@interpreted()
def draw(block: Observation, eta: Array, own: Array, rng: np.random.Generator) -> Array:
    """One value for each linear predictor, whose last axis is the features'."""
    cells = block.family.distribution(block.scaled(eta), **block.natural(own))
    return np.asarray(pm.draw(cells, random_seed=int(rng.integers(2**31))), dtype=float)


def latent_noise(block: Observation, eta: Array, own: Array, curvature: Array) -> Array:
    """Each feature's noise variance on the scale of the linear predictor, at a typical `eta`.

    A family that states none has one over the `curvature` of its cells' log density.
    """
    given = block.family._latent_noise(eta * block.unit, **block.natural(own))
    if given is None:
        given = block.unit**2 / np.maximum(curvature, 1e-6)
    variance: Array = given + np.zeros(len(eta))
    return variance


def _given(block: Observation, eta: Array, natural: dict[str, Any]) -> tuple[Array, Array] | None:
    if not block.levels:
        return block.family.moments(eta, **natural)
    most = natural["cutpoints"].shape[1] + 1
    levels = np.array([x + x[-1:] * (most - len(x)) for x in block.levels])
    above = expit(eta[..., None] - natural["cutpoints"])
    first, second = (x[:, 0] + (above * np.diff(x)).sum(axis=-1) for x in (levels, levels**2))
    return first, second - first**2


def _simulated(
    block: Observation, eta: Array, sd: Array, own: Array, ceiling: Array
) -> tuple[Array, Array]:
    points = ndtri((np.arange(_SIMULATED) + 0.5) / _SIMULATED)[:, None, None]
    rng = np.random.default_rng(0)
    step = 2**21 // (_SIMULATED * eta.shape[1]) + 1
    simulated = np.empty((2, *eta.shape))
    for rows in (slice(i, i + step) for i in range(0, len(eta), step)):
        drawn = draw(block, np.minimum(eta[rows] + points * sd[rows], ceiling[rows]), own, rng)
        simulated[:, rows] = drawn.mean(axis=0), drawn.std(axis=0)
    return simulated[0], simulated[1]


def _interpolated(
    block: Observation, eta: Array, sd: Array, own: Array, ceiling: Array
) -> tuple[Array, Array]:
    """Simulate each feature's moments on a grid alone, so that many rows cost no further draws."""
    low = np.minimum(eta - _COVERED * sd, ceiling).min(axis=0)
    high = np.minimum(eta + _COVERED * sd, ceiling).max(axis=0)
    grid = np.linspace(low, np.maximum(high, low + 1e-6), _TABULATED)
    means, sds = _simulated(block, grid, np.zeros(grid.shape), own, grid)
    points, weights = nodes(_NODES)
    mean = np.empty(eta.shape)
    variance = np.empty(eta.shape)
    for j in range(eta.shape[1]):
        at = np.minimum(eta[:, j, None] + sd[:, j, None] * points, ceiling[:, j, None])
        at = at.clip(grid[0, j], grid[-1, j])
        given = PchipInterpolator(grid[:, j], np.column_stack([means[:, j], sds[:, j] ** 2]))(at)
        mean[:, j] = given[..., 0] @ weights
        variance[:, j] = (given[..., 1] + (given[..., 0] - mean[:, j, None]) ** 2) @ weights
    return mean, np.sqrt(variance)


def _integral(block: Observation, values: Array, eta: Array, sd: Array, own: Array) -> Array:
    """A large count's likelihood is far narrower than its prediction, so fixed nodes would miss it.

    Zoom in on the integrand's peak, then sum over a grid that is fine there and coarse far away.
    """

    def integrand(z: Array) -> Array:
        log_joint = block.log_density(values, eta + sd * z, own) - (z**2 + np.log(2 * np.pi)) / 2
        return np.nan_to_num(log_joint, nan=-1e300, neginf=-1e300)

    peak = _peak(integrand, eta.shape, 18)
    steps = np.linspace(-1, 1, 7)[:, None, None]
    low, top, high = integrand(peak + 0.02 * steps[::3])
    width = 0.02 / np.sqrt(np.clip(2 * top - low - high, 0.02**2, 1e4))
    span = np.arcsinh((np.abs(peak) + 7) / width)
    u = np.linspace(-1, 1, _GRID)[:, None, None] * span
    volume = np.log(width * np.cosh(u) * 2 * span / (_GRID - 1))
    total: Array = logsumexp(integrand(peak + width * np.sinh(u)) + volume, axis=0)
    return total


def _peak(function: Callable[[Array], Array], shape: tuple[int, ...], reach: float) -> Array:
    """Where a function with one maximum has it, on grids that are each three times finer."""
    peak = np.zeros(shape)
    steps = np.linspace(-1, 1, 7)
    for size in reach / 3.0 ** np.arange(7):
        peak = peak + size * steps[function(peak + size * steps[:, None, None]).argmax(axis=0)]
    return peak
