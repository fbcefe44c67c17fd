"""Randomised quantile residuals (Dunn and Smyth, 1996): standard normal if the family is right."""

from collections.abc import Callable, Iterable
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, ndtri, softmax

from pmjive.backend.compat import interpret, interpreted, unchecked
from pmjive.model import averaging
from pmjive.model.families.base import Family
from pmjive.model.observation import Observation
from pmjive.support.types import Array

_RANKED = 39
# A single subject's score needs finer ranks than a check of all cells does.
_BATCHES = 5
# A large count's distribution function is nearly a step in the linear predictor, which Gauss and
# Hermite's few central nodes would miss. On this grid such a residual is off by at most 1/8.
_POINTS = np.linspace(-5, 5, 41)
_Function = Callable[..., list[Array]] | None
_FUNCTIONS: WeakKeyDictionary[Family, _Function] = WeakKeyDictionary()


def quantile_residuals(
    block: Observation, values: Array, eta: Array, own: Array, rng: np.random.Generator
) -> Array:
    """NaN where `values` are."""
    return _randomised(values, *step(block, _filled(values), eta, own, rng), rng)


def predictive_residuals(
    block: Observation, values: Array, eta: Array, sd: Array, own: Array, rng: np.random.Generator
) -> Array:
    """As `quantile_residuals`, where the linear predictor is normal with this `sd`."""
    filled = _filled(values)
    if not block.levels and _function_of(block, own) is None:
        draws = (eta + sd * rng.standard_normal((_RANKED, *eta.shape)) for _ in range(_BATCHES))
        return _randomised(values, *_ranked(block, filled, draws, own, rng), rng)
    total = np.zeros((2, *values.shape))
    for point, weight in zip(_POINTS, softmax(-(_POINTS**2) / 2), strict=True):
        total += weight * np.array(step(block, filled, eta + point * sd, own, rng))
    return _randomised(values, total[0], total[1], rng)


def _filled(values: Array) -> Array:
    return np.where(np.isnan(values), np.nan_to_num(np.fmax.reduce(values)), values)


def _randomised(values: Array, low: Array, high: Array, rng: np.random.Generator) -> Array:
    chance = np.clip(low + rng.random(values.shape) * (high - low), 1e-12, 1 - 1e-12)
    return np.where(np.isnan(values), np.nan, ndtri(chance))


def step(
    block: Observation, values: Array, eta: Array, own: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The distribution function just below each value, and at it."""
    natural = block.natural(own)
    scaled = block.scaled(eta)
    if block.levels:
        edges = np.pad(natural["cutpoints"], [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        features = np.arange(len(edges))
        codes = np.nan_to_num(values).astype(int)
        return expit(edges[features, codes] - scaled), expit(edges[features, codes + 1] - scaled)
    function = _function_of(block, own)
    if function is None:
        return _ranked(block, values, [np.broadcast_to(eta, (_RANKED, *eta.shape))], own, rng)
    low, high = function(values, scaled, *natural.values())
    return low, high


def _ranked(
    block: Observation, values: Array, etas: Iterable[Array], own: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """As `step`, from each value's rank among draws at these batches of linear predictors."""
    below, equal = np.zeros((2, *values.shape))
    n_places = 1
    for eta in etas:
        drawn = averaging.draw(block, eta, own, rng)
        below += (drawn < values).sum(axis=0)
        equal += (drawn == values).sum(axis=0)
        n_places += len(drawn)
    return below / n_places, (below + equal + 1) / n_places


def _function_of(block: Observation, own: Array) -> _Function:
    if block.family not in _FUNCTIONS:
        _FUNCTIONS[block.family] = _distribution_function(block.family, list(block.natural(own)))
    return _FUNCTIONS[block.family]


@interpreted()
def _distribution_function(family: Family, names: list[str]) -> _Function:
    """None for a family of the user's, which may have atoms anywhere: its values are ranked."""
    if family.support == "any":
        return None
    (values, eta) = pt.dmatrices(2)
    given = {name: pt.dvector() for name in names}
    cells = family.distribution(eta, **given)
    try:
        high = pt.exp(unchecked(pm.logcdf(cells, values)))
    except NotImplementedError:
        return None
    mass = 0 * high if family.support == "real" else pt.exp(unchecked(pm.logp(cells, values)))
    return interpret([values, eta, *given.values()], [high - mass, high])
