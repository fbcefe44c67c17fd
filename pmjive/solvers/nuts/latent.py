"""NUTS on the latent model, for families whose scores cannot be integrated out."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace

from pmjive.backend.compat import interpret, interpreted, never_raising
from pmjive.data.reading.tables import plain_index
from pmjive.data.statistics.held import consecutive
from pmjive.model.names import CHAIN, DRAW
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
    by_name = {}
    columns = zip(*map(evaluate, moves.reshape(-1, len(centre))), strict=True)
    for x, drawn in zip(variables, columns, strict=True):
        named = model.named_vars_to_dims.get(x.name) or [None] * x.ndim
        dims = [dim or f"{x.name}_dim_{i}" for i, dim in enumerate(named)]
        by_name[x.name] = (CHAIN, DRAW, *dims), np.reshape(drawn, moves.shape[:2] + drawn[0].shape)
    draws = xr.Dataset(by_name)
    known = {dim: labels for dim, labels in model.coords.items() if labels and dim in draws.dims}
    return draws.assign_coords({dim: plain_index(x) for dim, x in known.items()}), stats
