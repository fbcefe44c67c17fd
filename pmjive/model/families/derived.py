"""The kernel of a user's family, derived from the graph of its PyMC distribution."""

from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmjive.backend.compat import compiled_for_threads, interpret, interpreted, unchecked
from pmjive.model.families.base import Family
from pmjive.model.families.kernels import Kernel
from pmjive.support.types import Array, Tensor

_UNDERFLOW = -750.0

Density = Callable[..., list[Array]]
_DENSITIES: WeakKeyDictionary[Family, dict[bool, Density]] = WeakKeyDictionary()


class DerivedKernel(Kernel):
    """The terms of the values alone broadcast over the nodes, and so are computed once."""

    def __init__(self, family: Family, *, compiled: bool = False) -> None:
        self.family = family
        self.compiled = compiled

    def varying(self, y: Array, eta: Array, **parameters: Array) -> Array:
        built = _DENSITIES.get(self.family, {})
        if self.compiled not in built:
            with interpreted():  # one thread builds it, and the others then find it
                built = _DENSITIES.setdefault(self.family, {})
                if self.compiled not in built:
                    built[self.compiled] = self._build(parameters)
        (density,) = built[self.compiled](y, eta, *parameters.values())
        if density.min(initial=0) == -np.inf:  # a mixture's underflows, far from the data
            return np.where(density == -np.inf, _UNDERFLOW, density)
        return density

    def _build(self, parameters: Mapping[str, Any]) -> Density:
        values = pt.dmatrix()
        eta = pt.dtensor3()
        given: dict[str, Tensor] = {
            name: pt.tensor(dtype="float64", shape=(None,) * x.ndim)
            for name, x in parameters.items()
        }
        density = unchecked(pm.logp(self.family.distribution(eta, **given), values))
        graph = [values, eta, *given.values()], [density]
        return (compiled_for_threads(*graph) if self.compiled else None) or interpret(*graph)
