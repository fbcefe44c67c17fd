"""The posterior mode under priors, by `pm.find_MAP`."""

from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.graph import graph_replace

from pmjive.backend.compat import interpret, interpreted
from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group
from pmjive.solvers.map.flat import climb
from pmjive.solvers.map.target import Target
from pmjive.solvers.run import Report, Run, silent
from pmjive.support.types import Array

_ATTEMPTS = 6
# A prior's curvature can be far above the likelihood's, so the gradient overstates the gain left.
_GRADIENT_SLACK = 1e3


@interpreted()
def check_has_maximum(target: Target) -> None:
    if target.has_hyperparameters:
        raise ValueError(
            "These priors have scales of their own to learn, as the horseshoe does. Their joint "
            "density grows without bound as a scale and its loadings go to zero, so there is no "
            "maximum to find. Use sample(), or for a fit use 'ard', 'weak' or a fixed scale."
        )


@interpreted()
def starts_from(target: Target, parameters: Parameters) -> dict[str, Parameters]:
    """A maximum-likelihood fit in the orientations that the priors might favour."""
    columns = target.prepared.statistics.columns
    # The logarithm of a variance at its floor has no gradient to climb.
    noise = np.maximum(parameters.noise, np.where(columns.tied, 0, 0.01) * columns.unit**2)
    scaled = parameters.loadings / columns.unit[:, None]

    def rotated(sparse: bool) -> Parameters:
        def rotation(group: Group) -> Array:
            loadings = scaled[np.isin(columns.block, group.blocks), group.columns]
            matrix = orientation.canonical(loadings, orientation.Symmetry())
            if sparse and not target.symmetries[group].rotate:
                matrix = matrix @ orientation.varimax(loadings @ matrix)
            return matrix

        return replace(parameters, noise=noise).rotated(
            orientation.by_group(target.structure, rotation)
        )

    starts = {"principal axes": rotated(sparse=False)}
    if not all(symmetry.rotate for symmetry in target.symmetries.values()):
        starts["varimax"] = rotated(sparse=True)
    return starts


@interpreted()
def solve(
    target: Target, start: Parameters, *, tol: float, max_iter: int, report: Report = silent
) -> tuple[Run, Array]:
    """Climb the posterior density from `start`. Also returns the end as the target's vector."""
    vector, error = target.locate(start)
    density = target.log_density(jacobian=False)
    trace = [float(interpret([target.vector], [density])(vector)[0])]
    size = abs(trace[0]) + target.prepared.statistics.counts.sum()
    converged = False
    for _ in range(_ATTEMPTS):
        if converged or not np.isfinite(trace[-1]) or len(trace) > max_iter:
            break
        # The same model, in coordinates where one unit is about one standard error.
        with pm.Model(model=None) as model:
            move = pm.Flat("move", shape=vector.shape)
            pm.Potential("density", graph_replace(density, {target.vector: vector + error * move}))
        left = max_iter + 1 - len(trace)
        result = climb(
            model, {"move": 0 * vector}, value=size, tol=tol, max_iter=left, report=report
        )
        vector = vector + error * result.point["move"]
        trace += result.trace
        converged = bool(0.5 * result.gradient @ result.gradient < _GRADIENT_SLACK * tol)
        if not result.trace:
            break
    return Run(target.parameters(vector), np.array(trace), converged), vector
