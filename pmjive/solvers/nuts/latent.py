"""NUTS on the latent model, for families whose scores cannot be integrated out."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace

from pmjive.backend.compat import interpret, interpreted, never_raising
from pmjive.data.statistics.held import consecutive
from pmjive.model.evaluation import labelled_draws
from pmjive.solvers.nuts import chains
from pmjive.support.types import Array, Tensor

# Chains start this far apart, on the unconstrained scale; tuning then learns each entry's own.
_SPREAD = 0.1


@interpreted()
def sample(
    model: pm.Model,
    start: Mapping[str, Array],
    options: chains.Settings,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> tuple[xr.Dataset, xr.Dataset]:
    """The draws of every variable, as `pm.sample` would label them, and their statistics."""
    for name, value in start.items():
        model.set_initval(model[name], value)
    point = model.initial_point(random_seed=0)
    values = [point[x.name] for x in model.value_vars]
    centre = np.concatenate([x.ravel() for x in values])
    move = pt.tensor("move", dtype="float64", shape=centre.shape)
    vector = centre + _SPREAD * move
    parts = consecutive([x.size for x in values])
    pieces: dict[Tensor, Tensor] = {
        x: vector[part].reshape(value.shape)
        for x, part, value in zip(model.value_vars, parts, values, strict=True)
    }
    density = never_raising(graph_replace(model.logp(), pieces))
    moves, stats = chains.run(move, density, options, rng, progressbar)

    variables = model.free_RVs + model.deterministics
    outputs = graph_replace(model.replace_rvs_by_values(variables), pieces, strict=False)
    evaluate = interpret([move], outputs)
    columns = zip(*map(evaluate, moves.reshape(-1, len(centre))), strict=True)
    arrays = {
        variable.name: np.reshape(drawn, moves.shape[:2] + drawn[0].shape)
        for variable, drawn in zip(variables, columns, strict=True)
    }
    return labelled_draws(model, arrays), stats
