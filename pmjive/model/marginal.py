"""The marginal likelihood as observed PyMC distributions, with the scores integrated out."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none

from pmjive.backend.ops import KnownDensity
from pmjive.data.reading.rows import Rows
from pmjive.data.statistics.streamed import AnyStatistics, Streamed
from pmjive.model import density
from pmjive.model.likelihood import (
    Layout,
    Totals,
    condition,
    evaluate,
    evaluator,
    total_log_likelihood,
    with_mean,
)
from pmjive.model.names import FEATURE, OBSERVATIONS
from pmjive.model.variables import Declared, stacked_features
from pmjive.support.types import Array, Tensor


def observe_marginal(declared: Declared) -> None:
    """Observe the subjects, each with one low-rank Gaussian density."""
    prepared = declared.prepared
    pm.modelcontext(None).add_coord(FEATURE, stacked_features(prepared.preprocessing))
    rows = Rows.of_subjects(prepared.values())
    observe_subjects(OBSERVATIONS, *declared.marginal(), rows, (declared.subject_dim(), FEATURE))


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
        if (key := coefficients.tobytes() + noise.tobytes()) not in last:
            last.clear()
            last[key] = statistics.total(partial(evaluate, coefficients, noise, True))
        return last[key]

    return function
