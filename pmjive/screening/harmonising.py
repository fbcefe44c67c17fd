"""Each cell as it would have been measured at the average site of the fit.

With the site's effect a and noise scale k, their averages over the fit's rows, and the posterior
mean m of its linear predictor, a Gaussian cell x becomes

    m - (a - mean a) + (x - m) sqrt(mean k / k) / s

The model has one k for a block. Scanners differ by region too, so s is what a feature's residuals
have left of a scale at that site, shrunk towards 1 as in ComBat (Johnson, Li and Rabinovic, 2007).
A count or a level keeps its randomised quantile while its linear predictor loses ``a - mean a``,
as in ComBat-seq (Zhang, Parmigiani and Johnson, 2020). A censored cell is first drawn beyond its
limit, since the sites' limits would otherwise stay in the data.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from pmjive.backend.ops import sums_by_class
from pmjive.checks.residuals import step
from pmjive.components import truncation
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.engine.units import Units
from pmjive.estimates import prediction
from pmjive.estimates.mixtures import mixed
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State
from pmjive.model.observation import Observation
from pmjive.support.types import Array, Moments


def harmonised(
    state: State, cohort: Cohort, blocks: Sequence[int], rng: np.random.Generator
) -> Array:
    """(row, all features), as they were read. Those outside the `blocks` stay as they are.

    s comes from the fit's rows, or at a site where there are none at hand, from the cohort's.
    """
    values, residuals = _by_model(state, cohort, blocks, rng)
    fitted = state.cohort
    site = cohort.site
    evidence = residuals
    if fitted is not None and fitted is not cohort:
        gaussian = [k for k in blocks if k not in state.preprocessing.codings]
        is_new = ~np.isin(site, fitted.site)
        site = np.concatenate([fitted.site, site[is_new]])
        evidence = np.vstack([_by_model(state, fitted, gaussian, rng)[1], residuals[is_new]])
    for part in (cohort.slices[k] for k in blocks):
        scales = _feature_scales(evidence[:, part], site, cohort.n_sites)
        values[:, part] += np.nan_to_num(residuals[:, part]) * (1 / scales[cohort.site] - 1)
    return values


def _by_model(
    state: State, cohort: Cohort, blocks: Sequence[int], rng: np.random.Generator
) -> list[Array]:
    """The values for s = 1, and the Gaussian cells' residuals in them; NaN for other cells."""
    if not blocks:
        return [cohort.whole().values, np.full(cohort.shape, np.nan)]
    task = partial(_of_chunk, state, Predictor.of(state, cohort), blocks, rng)
    return np.hsplit(np.asarray(cohort.map(task, 2 * cohort.shape[1])), 2)


def _feature_scales(residuals: Array, site: Array, n_sites: int) -> Array:
    """(site, feature): s. The ratios of variances have a prior variance, found by moments."""
    seen = ~np.isnan(residuals)
    squares = np.square(np.nan_to_num(residuals))
    squares /= (squares.sum(axis=0) / seen.sum(axis=0).clip(1)).clip(1e-300)
    excess = (squares - 1) * seen
    counts = sums_by_class(1.0 * seen, site, n_sites)
    totals = sums_by_class(excess, site, n_sites)
    sampling = np.square(excess).sum(axis=0) / seen.sum(axis=0).clip(1)
    between = np.sum(totals**2 / counts.clip(1) - sampling * (counts > 0))
    prior = max(between / max(counts.sum(), 1), 0)
    return np.asarray(np.sqrt(1 + prior * totals / (prior * counts + sampling).clip(1e-300)))


def _of_chunk(
    state: State,
    predictor: Predictor,
    blocks: Sequence[int],
    rng: np.random.Generator,
    chunk: Chunk,
) -> Array:
    steps = state.preprocessing
    given = chunk.values.copy()
    sides = chunk.sides() * steps.kept
    for k in blocks:
        part = steps.all_slices[k]
        if sides[:, part].any():
            mean, sd = predictor.from_other_cells(k, chunk._replace(values=chunk.values.copy()))
            given[:, part] = truncation.completed(given[:, part], sides[:, part], mean, sd, rng)
    chunk = chunk._replace(values=given.copy(), limits=None)
    values = steps.forward(given.copy(), chunk.design)

    def of_units(units: Units) -> Array:
        moved = values[units.rows]
        residuals = np.full(moved.shape, np.nan)
        terms = _terms(state, predictor, units, blocks)
        for k, (eta, shift, ratio) in zip(blocks, terms, strict=True):
            observation = predictor.observations[k]
            cells = moved[:, steps.slices[k]]
            if observation.gaussian:
                residuals[:, steps.slices[k]] = (cells - eta * observation.unit) * ratio
                cells[:] = (eta - shift) * observation.unit + residuals[:, steps.slices[k]]
            elif observation.family.support == "real":
                cells -= shift * observation.unit
            else:
                own = state.posterior.blocks[k].averaged().own
                cells[:] = _at_same_quantile(observation, cells, eta, eta - shift, own, rng)
        return np.hstack([moved, residuals])

    moved, of_kept = np.hsplit(predictor.by_row(chunk, 2 * values.shape[1], of_units), 2)
    kept = np.flatnonzero(steps.kept)
    residuals = np.full(given.shape, np.nan)
    residuals[:, kept] = of_kept * steps.scale[kept]
    for k in blocks:
        part = steps.slices[k]
        columns = kept[part]
        if predictor.observations[k].levels:
            ordinal = zip(columns, moved[:, part].T, predictor.observations[k].levels, strict=True)
            for j, ranks, levels in ordinal:
                given[:, j] = np.interp(ranks, np.arange(len(levels)), levels)
        else:
            given[:, columns] += (moved[:, part] - values[:, part]) * steps.scale[columns]
    return np.hstack([given, residuals])


def _terms(state: State, predictor: Predictor, units: Units, blocks: Sequence[int]) -> list[Array]:
    """By block, (3, row, feature): m, ``a - mean a`` and ``sqrt(mean k / k)``, over any draws."""
    shares = np.array(state.site_sizes) / sum(state.site_sizes)
    widths = [state.preprocessing.n_features[k] for k in blocks]
    site = units.data.site

    def moments() -> Iterator[Moments]:
        for part, conditional in predictor.conditionals(units, 3 * sum(widths)):
            tables = []
            for k in blocks:
                block = conditional.posterior.blocks[k]
                eta = prediction.linear_predictor(k, part, conditional)[0]
                effects = block.need_sites().mean.mT
                shift = effects[..., site, :] - shares[None] @ effects[..., : len(shares), :]
                scales = block.residuals.site_noise
                ratio = np.sqrt(shares @ scales[: len(shares)] / scales[site, None])
                tables.append(np.stack(np.broadcast_arrays(eta, shift, ratio), axis=-3))
            table = np.concatenate(tables, axis=-1)
            yield table, np.broadcast_to(0.0, table.shape)

    return np.split(mixed(moments(), ndim=3)[0], np.cumsum(widths)[:-1], axis=-1)


def _at_same_quantile(
    observation: Observation,
    values: Array,
    eta: Array,
    target: Array,
    own: Array,
    rng: np.random.Generator,
) -> Array:
    """The least value whose distribution function under `target` reaches it, by bisection."""
    missing = np.isnan(values)
    values = np.nan_to_num(values)
    low, high = step(observation, values, eta, own, rng)
    chance = low + rng.random(values.shape) * (high - low)
    below = np.full(values.shape, -1.0)
    if observation.family.support == "count":
        # It bounds a count whose quantile rounds to 1, and is far above any other.
        above = np.ceil(2 * (values + 1) * np.exp(target - eta).clip(1)) + 10
    else:
        above = np.array([len(x) - 1.0 for x in observation.levels] or [1.0]) + 0 * values
    while (above - below > 1).any():
        middle = np.ceil((below + above) / 2)
        reaches = step(observation, middle, target, own, rng)[1] >= chance
        is_open = above - below > 1
        below = np.where(is_open & ~reaches, middle, below)
        above = np.where(is_open & reaches, middle, above)
    # Far in a tail the distribution function has no digits left, and a count moves with its rate.
    is_lost = (high - low < 1e-12) & (observation.family.support == "count")
    moved = np.where(is_lost, np.round(values * np.exp(target - eta)), above)
    return np.where(missing, np.nan, moved)
