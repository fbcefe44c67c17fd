"""Maximum likelihood by `pm.find_MAP` on the marginal model, under flat priors."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmjive.backend.compat import find_map, interpreted
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.statistics.held import Statistics
from pmjive.data.statistics.streamed import AnyStatistics
from pmjive.model.likelihood import evaluator, log_likelihood
from pmjive.model.marginal import observe_statistics
from pmjive.solvers.run import Report, Run, resolution, silent
from pmjive.support.types import Array

# L-BFGS can stall far from a poor start; fresh coordinates, scaled at the new point, free it.
_ATTEMPTS = 4


class Climb(NamedTuple):
    """One call of `find_MAP`."""

    point: dict[str, Array]
    trace: list[float]  # after each iteration
    gradient: Array


def climb(
    model: Any,
    start: Mapping[str, Array],
    *,
    value: float,
    tol: float,
    max_iter: int,
    report: Report,
) -> Climb:
    """Run L-BFGS from `start`, where the objective is `value`, until it gains next to nothing."""
    trace: list[float] = []

    def record(intermediate_result: Any) -> None:  # SciPy looks for this argument's name
        trace.append(-float(intermediate_result.fun))
        report(trace[-1])

    options = {
        "maxiter": max_iter,
        "maxfun": 25 * max_iter + 100,
        "maxcor": 20,
        # SciPy's tolerance is relative to the objective, and its default stops up to 0.5 short.
        "ftol": 0.01 * tol / max(abs(value), 1.0),
        "gtol": 0.0,
    }
    point, gradient = find_map(model, start, record, options)
    return Climb(point, trace, gradient)


@interpreted()
def solve(
    statistics: AnyStatistics,
    structure: Structure,
    start: Parameters,
    *,
    tol: float,
    max_iter: int,
    report: Report = silent,
) -> Run:
    """Maximise the likelihood from `start`. No EM step is taken."""
    current = Parameters(
        start.loadings, np.maximum(start.noise, statistics.columns.floor), start.mean
    )
    evaluator(False)  # built now, since the threads of a pass could not
    trace = [log_likelihood(current, statistics)]
    for _ in range(_ATTEMPTS):
        if not np.isfinite(trace[-1]) or len(trace) > max_iter:
            break
        model, point, decode = _flat_model(statistics, structure, current)
        # The objective's size at the top, which a poor start would overstate.
        size = abs(statistics.offset) + statistics.counts.sum()
        left = max_iter + 1 - len(trace)
        result = climb(model, point, value=size, tol=tol, max_iter=left, report=report)
        current = decode(result.point)
        trace += result.trace
        # In these coordinates the curvature is near 1, so this is near the gain that is left.
        gain = 0.5 * float(result.gradient @ result.gradient)
        if gain < max(tol, 100 * float(resolution(statistics, current.noise))):
            return Run(current, np.array(trace), converged=True)
        if not result.trace:
            break
    return Run(current, np.array(trace), converged=False)


def _flat_model(
    statistics: AnyStatistics, structure: Structure, start: Parameters
) -> tuple[Any, dict[str, Array], Callable[[Mapping[str, Array]], Parameters]]:
    """The marginal model in coordinates where one unit is about one standard error.

    Returns the model, the start in its variables, and the map from those back to parameters.
    """
    columns = statistics.columns
    allowed = np.nonzero(structure.mask[columns.block])
    step = _loading_errors(statistics, start.noise)

    # One noise variable for each isotropic block and each feature of a diagonal one. The variance
    # is floor + square, so that a maximum on the floor is an ordinary stationary point.
    own = np.arange(len(columns.block)) + len(columns.widths)
    owners = np.where(columns.tied, columns.block, own)
    _, first, shared = np.unique(owners, return_index=True, return_inverse=True)
    excess = np.maximum(start.noise - columns.floor, 1e-6 * columns.floor)[first]
    typical = np.where(owners == own, np.maximum(start.noise, 0.01), start.noise)[first]
    noise_step = np.sqrt(typical / (2 * np.bincount(shared, weights=statistics.counts)))

    def natural(variables: Mapping[str, Any], fill: Callable[[Any], Any]) -> Parameters:
        noise = columns.floor + ((variables["noise"] * noise_step) ** 2)[shared]
        mean = variables["mean"] * step if "mean" in variables else np.zeros(len(step))
        if "loadings" not in variables:
            return Parameters(start.loadings, noise, mean)
        return Parameters(fill(variables["loadings"] * step[allowed[0]]), noise, mean)

    def fill_array(entries: Array) -> Array:
        loadings = np.zeros(start.loadings.shape)
        loadings[allowed] = entries
        return loadings

    point = {"noise": np.sqrt(excess) / noise_step}
    if structure.rank:  # PyTensor warns of an empty variable
        point["loadings"] = start.loadings[allowed] / step[allowed[0]]
    if not statistics.complete:
        point["mean"] = start.mean / step
    with pm.Model(model=None) as model:
        flat = {name: pm.Flat(name, shape=value.shape) for name, value in point.items()}
        graph = natural(
            flat, lambda entries: pt.as_tensor(np.zeros(start.loadings.shape))[allowed].set(entries)
        )
        mean = pt.as_tensor(graph.mean)
        loadings = pt.as_tensor(graph.loadings)
        observe_statistics("data", mean, loadings, graph.noise, statistics)
    return model, point, lambda optimum: natural(optimum, fill_array)


def _loading_errors(statistics: AnyStatistics, noise: Array) -> Array:
    """A rough standard error for the loadings of each column.

    Along a principal axis that is the axis's own spread; on a feature, it is the noise.
    """
    columns = statistics.columns
    counts = statistics.counts
    squares = statistics.sum_squares
    if isinstance(statistics, Statistics):  # its own figures include the axes that it left out
        rows = statistics.rows
        counts = rows.counts
        squares = np.einsum("ij,ij->j", rows.values, rows.values)
    variance = squares / counts
    on_axes = np.array([basis is not None for basis in columns.bases])[columns.block]
    return np.sqrt(np.maximum(noise, np.where(on_axes, 1.0, 0.1) * variance) / counts)
