"""A PyMC model's variables in numbers: their labels, and their log prior densities."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import graph_inputs, graph_replace
from pytensor.graph.traversal import ancestors

from pmjive.backend.compat import interpret, interpreted, unchecked
from pmjive.data.reading.tables import plain_index
from pmjive.model.names import CHAIN, DRAW
from pmjive.support.types import Array, Tensor


def labelled_draws(model: pm.Model, arrays: Mapping[str, Array]) -> xr.Dataset:
    """Arrays (chain, draw, ...) by their variables' names, as `pm.sample` would label them."""
    variables = {}
    for name, array in arrays.items():
        named = model.named_vars_to_dims.get(name) or [None] * (array.ndim - 2)
        dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(named)]
        variables[name] = (CHAIN, DRAW, *dims), array
    draws = xr.Dataset(variables)
    known = {dim: labels for dim, labels in model.coords.items() if labels and dim in draws.dims}
    return draws.assign_coords({dim: plain_index(labels) for dim, labels in known.items()})


class PriorDensities:
    """The log prior density of each of some free `variables`, summed over its entries.

    It also evaluates the `derived` expressions of the free variables.
    """

    @interpreted()
    def __init__(
        self, model: pm.Model, variables: Sequence[Tensor], derived: Sequence[Tensor] = ()
    ) -> None:
        values = {variable: variable.type(name=variable.name) for variable in model.free_RVs}
        observed = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
        known = values | {x: x.type.filter_variable(data) for x, data in observed.items()}
        outputs = []
        for variable in variables:
            parents = {x: known[x] for x in ancestors(variable.owner.inputs, known) if x in known}
            given = graph_replace(variable, parents) if parents else variable
            outputs.append(unchecked(pm.logp(given, values[variable]).sum()))
        outputs += graph_replace(list(derived), values, strict=False) if derived else []
        used = set(graph_inputs(outputs))
        self._inputs = [x for x in values.values() if x in used]
        self._evaluate = interpret(self._inputs, outputs)
        self._names = [variable.name for variable in variables]
        self._derived = [expression.name for expression in derived]

    @property
    def needs(self) -> list[str]:
        return [x.name for x in self._inputs]

    def at(self, values: Mapping[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
        """The densities and the derived values, each by name."""
        outputs = self._evaluate(*(np.asarray(values[x.name], x.dtype) for x in self._inputs))
        densities = dict(zip(self._names, outputs, strict=False))
        return densities, dict(zip(self._derived, outputs[len(densities) :], strict=True))

    def of_draws(self, draws: Mapping[str, Array], shape: tuple[int, int]) -> xr.Dataset:
        """For arrays (chain, draw, ...) that start with this `shape`."""
        densities = {name: np.empty(shape) for name in self._names}
        for index in np.ndindex(shape):
            for name, density in self.at({x: draws[x][index] for x in self.needs})[0].items():
                densities[name][index] = density
        return by_draw(densities)


def by_draw(arrays: Mapping[str, Array]) -> xr.Dataset:
    """Of arrays that are (chain, draw)."""
    dataset = xr.Dataset({name: ((CHAIN, DRAW), array) for name, array in arrays.items()})
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})
