"""The marginal likelihood as observed PyMC distributions, with the scores integrated out."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none

from pmjive._typing import Array, Tensor
from pmjive.data.rows import Rows
from pmjive.data.streamed import AnyStatistics, Streamed
from pmjive.likelihood import (
    Layout,
    Totals,
    condition,
    evaluate,
    subject_terms,
    total_log_likelihood,
    with_mean,
)
from pmjive.ops import KnownDensity


def observe_subjects(
    name: str, mean: Tensor, loadings: Tensor, noise: Tensor, rows: Rows, dims: Sequence[str]
) -> Tensor:
    """Observe subjects, with one log density each and random draws of whole rows.

    The density of a row is that of its observed cells; whatever the others hold is ignored.
    """
    # PyMC keeps these functions for good, so they must not hold on to the data.
    layout, observed = Layout.of(rows), rows.observed

    def log_density(value: Tensor, coefficients: Tensor, noise: Tensor) -> Tensor:
        if not observed.all():
            value = pt.where(observed[layout.pattern], value, 0.0)
        return subject_terms(condition(coefficients, noise, value, layout), noise, value, layout)[0]

    def draw(coefficients: Tensor, noise: Tensor, size: Tensor) -> Tensor:
        centre, rank = coefficients[:, 0], coefficients.shape[1] - 1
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
    # The weight is a view that would keep a factor of the data alive along with `log_density`.
    layout, totals = Layout.of(statistics.rows)._replace(weight=None), Totals.of(statistics)

    def log_density(value: Tensor, coefficients: Tensor, noise: Tensor, weight: Tensor) -> Tensor:
        given = condition(coefficients, noise, value, layout._replace(weight=weight))
        return total_log_likelihood(given, noise, totals) + offset

    return pm.CustomDist(
        name,
        with_mean(mean, loadings),
        noise,
        statistics.rows.weight,
        logp=log_density,
        signature="(p,r),(p),(m)->(m,p)",
        class_name="LowRankNormalStatistics",
        observed=statistics.rows.values,
    )


def _in_passes(statistics: Streamed) -> Callable[[Array, Array], Sequence[Array]]:
    """The density and its gradients, in one pass even where PyMC asks for them separately."""
    last: dict[bytes, Sequence[Array]] = {}

    def function(coefficients: Array, noise: Array) -> Sequence[Array]:
        if (key := coefficients.tobytes() + noise.tobytes()) not in last:
            last.clear()
            last[key] = statistics.total(partial(evaluate, coefficients, noise, True))
        return last[key]

    return function
