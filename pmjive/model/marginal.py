"""The marginal likelihood as observed PyMC distributions, with the scores integrated out."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none

from pmjive.backend.ops import KnownDensity
from pmjive.data.reading.rows import Rows, with_scales
from pmjive.data.statistics.streamed import AnyStatistics, Streamed
from pmjive.model import censoring, density
from pmjive.model.likelihood import (
    GivenData,
    Layout,
    Totals,
    condition,
    evaluate,
    evaluator,
    subject_terms,
    total_log_likelihood,
    with_mean,
)
from pmjive.model.names import FEATURE, OBSERVATIONS
from pmjive.model.observation import nodes
from pmjive.model.outcomes import normal_points
from pmjive.model.variables import Declared, is_flat, stacked_features
from pmjive.support.types import Array, Tensor

# Gauss-Hermite nodes for an outcome, given the blocks. They leave its predictor little spread.
_OUTCOME_NODES = 24


def observe_marginal(declared: Declared) -> None:
    """Observe the subjects, each with one low-rank Gaussian density; then any outcome."""
    prepared = declared.prepared
    pm.modelcontext(None).add_coord(FEATURE, stacked_features(prepared.preprocessing))
    dims = declared.subject_dim(), FEATURE
    mean, loadings, noise = declared.marginal()
    values = prepared.values()
    score_mean = declared.score_mean()
    if not prepared.preprocessing.is_removed:
        blocks = range(len(prepared.names))
        baselines = [declared.baseline(k, flat=is_flat(declared.noise[k])) for k in blocks]
        mean = pt.concatenate([declared.zeros(k) + baselines[k] for k in blocks], axis=1)
        if score_mean is not None:
            mean = mean + score_mean @ declared.stacked()[1].T
        by_block = np.ones((len(blocks), 1))
        if declared.study:
            by_block = np.array([terms.residuals.site_noise for terms in declared.study])
        site_noise = by_block[prepared.preprocessing.block].T
        if prepared.preprocessing.censored:
            by_cell = noise * site_noise[prepared.cohort.site]
            observe_censored(mean, loadings, by_cell, values, prepared.sides())
            return
        rows = with_scales(values, prepared.cohort.site, site_noise)
        observe_rows(mean, loadings, noise, rows, np.nan_to_num(values), dims)
    else:
        rows = Rows.of_subjects(values)
        observe_subjects(OBSERVATIONS, mean, loadings, noise, rows, dims)
    if declared.outcome is not None:
        centred = np.nan_to_num(values) - mean
        _observe_outcome(declared, centred, loadings, noise, rows, score_mean)


def _given(
    centred: Tensor, loadings: Tensor, noise: Tensor, layout: Layout
) -> tuple[GivenData, Tensor]:
    """The scores given rows from which their means have been taken; and those rows, weighted."""
    weighted = centred * layout.observed[:, layout.feature_class][layout.pattern]
    coefficients = with_mean(pt.zeros_like(noise), loadings)
    return condition(coefficients, noise, weighted, layout), weighted


def observe_rows(
    mean: Tensor,
    loadings: Tensor,
    noise: Tensor,
    rows: Rows,
    values: Array,
    dims: Sequence[str] = (),
) -> None:
    """As `observe_subjects`, where each row has a mean and noise scales of its own."""
    layout = Layout(*map(pt.as_tensor, Layout.of(rows)))
    scales = pt.as_tensor(np.asarray(rows.scales))[layout.pattern]

    def log_density(value: Tensor, mean: Tensor, loadings: Tensor, noise: Tensor) -> Tensor:
        loadings = loadings.squeeze(tuple(range(loadings.ndim - 2)))
        noise = noise.squeeze(tuple(range(noise.ndim - 1)))
        given, weighted = _given(value - mean, loadings, noise, layout)
        density = subject_terms(given, noise, weighted, layout)[0]
        return pt.where(pt.isnan(density), -np.inf, density)

    def draw(mean: Tensor, loadings: Tensor, noise: Tensor, size: Tensor) -> Tensor:
        scores = pm.Normal.dist(size=(mean.shape[0], loadings.shape[1]))
        return pm.Normal.dist(mean + scores @ loadings.T, pt.sqrt(noise * scales))

    pm.CustomDist(
        OBSERVATIONS,
        mean,
        loadings,
        noise,
        dist=draw,
        logp=log_density,
        signature="(p),(p,r),(p)->(p)",
        class_name="LowRankNormal",
        observed=values,
        dims=tuple(dims) or None,
    )


def observe_censored(
    mean: Tensor, loadings: Tensor, noise: Tensor, values: Array, sides: Array
) -> None:
    """The total density of rows with censored cells, as a potential. `noise` is by cell."""
    log_density = KnownDensity(partial(censoring.marginal_density, values, sides))
    pm.Potential(OBSERVATIONS, log_density(*map(pt.as_tensor, (mean, loadings, noise)))[0])


def _observe_outcome(
    declared: Declared,
    centred: Tensor,
    loadings: Tensor,
    noise: Tensor,
    rows: Rows,
    score_mean: Tensor | None,
) -> None:
    """Given the blocks, the outcome's linear predictor is normal.

    An error in the scores changes the observed residuals too, so it enters the predictor with the
    coefficients ``beta - W' theta``, over the observed features. `loadings` are those of standard
    normal variables that make the scores.
    """
    outcome = declared.outcome
    assert outcome is not None
    values = declared.prepared.cohort.need_outcome()
    known = np.flatnonzero(~np.isnan(values[:, 0]))
    coefficients = outcome.declare(declared.names, declared.structure, declared.terms.shape[1])
    through_mean = 0.0 if score_mean is None else score_mean[known] @ coefficients.beta
    coefficients = coefficients._replace(beta=declared.score_prior.root.T @ coefficients.beta)
    given, _ = _given(centred, loadings, noise, Layout(*map(pt.as_tensor, Layout.of(rows))))
    residuals = (centred - given.mean @ loadings.T) * rows.observed[rows.pattern]
    mean = coefficients.predictor(declared.terms, given.mean, residuals)[known] + through_mean
    slopes = coefficients.beta - (rows.observed[:, None, :] * loadings.T) @ coefficients.theta
    root = (given.whitener @ slopes)[rows.pattern[known]]  # (row, standard normal variable, column)
    if outcome.likelihood.width == 1 or not declared.structure.rank:
        points, weights = nodes(_OUTCOME_NODES)
        moves = points[:, None, None] * pt.sqrt(pt.sqr(root).sum(axis=1) + 1e-300)
    else:
        points = normal_points(declared.structure.rank)
        weights = np.full(len(points), 1 / len(points))
        moves = (points @ root).swapaxes(0, 1)
    outcome.observe_at_points(mean + moves, weights, values[known])


def observe_summary(declared: Declared) -> None:
    """The same total density as `observe_marginal`, from the sufficient statistics."""
    statistics = declared.prepared.statistics
    unit = statistics.columns.unit
    mean, loadings, noise = declared.marginal()
    observe_statistics(
        OBSERVATIONS, mean / unit, loadings / unit[:, None], noise / unit**2, statistics
    )


def observe_subjects(
    name: str, mean: Tensor, loadings: Tensor, noise: Tensor, rows: Rows, dims: Sequence[str]
) -> Tensor:
    """Observe subjects, with one log density each and random draws of whole rows.

    The density of a row is that of its observed cells; whatever the others hold is ignored.
    """
    from pmjive.model import fused  # not at the top, since it imports numba

    # PyMC keeps these functions for good, so they must not hold on to the data.
    cells = [pt.as_tensor(each) for each in Layout.of(rows)[1:]]

    def log_density(value: Tensor, coefficients: Tensor, noise: Tensor) -> Tensor:
        real = [x.astype("float64") for x in (coefficients, noise, value)]
        if value.ndim > 2 or not all(coefficients.type.broadcastable[:-2]):
            density = fused.unfused(*real, *cells)
        else:
            core = [
                x.squeeze(tuple(range(x.ndim - n))) for x, n in zip(real, (2, 1, 2), strict=True)
            ]
            density = fused.SubjectDensity()(*core, *cells)
        return pt.where(pt.isnan(density), -np.inf, density)

    def draw(coefficients: Tensor, noise: Tensor, size: Tensor) -> Tensor:
        centre = coefficients[:, 0]
        rank = coefficients.shape[1] - 1
        scores = pm.Normal.dist(size=(*(() if rv_size_is_none(size) else tuple(size)), rank))
        return pm.Normal.dist(centre + scores @ coefficients[:, 1:].T, pt.sqrt(noise))

    return pm.CustomDist(
        name,
        with_mean(mean, loadings),
        noise,
        dist=draw,
        logp=log_density,
        signature="(p,r),(p)->(p)",
        class_name="LowRankNormal",
        observed=rows.values,
        dims=tuple(dims),
    )


def observe_statistics(
    name: str, mean: Tensor, loadings: Tensor, noise: Tensor, statistics: AnyStatistics
) -> Tensor:
    """Observe the sufficient statistics: the same total density, at a cost free of the data's size.

    The parameters are those of `statistics.columns`. Solvers use this form.
    """
    offset = np.float64(statistics.offset)
    if isinstance(statistics, Streamed):
        value = KnownDensity(_in_passes(statistics))(with_mean(mean, loadings), noise)[0]
        return pm.Potential(name, value + offset)
    data = (*Layout.of(statistics.rows), *Totals.of(statistics), offset)
    parameters = with_mean(mean, loadings), noise, *data
    return density.variable(name, _STATISTICS, parameters, observed=statistics.rows.values)


def _of_statistics(value: Tensor, coefficients: Tensor, noise: Tensor, *data: Tensor) -> Tensor:
    given = condition(coefficients, noise, value, Layout(*data[:4]))
    return total_log_likelihood(given, noise, Totals(*data[4:-1])) + data[-1]


_STATISTICS = density.Law(
    "LowRankNormalStatistics", "(p,r),(p),(m),(m),(p),(g,c),(g),(p),(p),()->(m,p)", _of_statistics
)


def _in_passes(statistics: Streamed) -> Callable[[Array, Array], Sequence[Array]]:
    """The density and its gradients, in one pass even where PyMC asks for them separately."""
    last: dict[bytes, Sequence[Array]] = {}
    evaluator(True)  # built now, since Dask's threads could not

    def function(coefficients: Array, noise: Array) -> Sequence[Array]:
        key = coefficients.tobytes() + noise.tobytes()
        if key not in last:
            last.clear()
            last[key] = statistics.total(partial(evaluate, coefficients, noise, True))
        return last[key]

    return function
