"""A PyMC variable with a given density.

`pm.CustomDist` does the same, but makes a class for each call, which PyMC's registries then keep
for good, along with whatever its functions refer to. Here one class serves every variable.
PyTensor's caches still keep each `Law`, so make one for each kind, and pass data as parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.tensor.random.op import RandomVariable

from pmjive.support.types import Array, Tensor


@dataclass(frozen=True, eq=False)
class Law:
    name: str
    signature: str  # as for a generalised ufunc
    log_density: Callable[..., Tensor]  # (value, *parameters)
    draw: Callable[..., Array] | None = None  # (rng, *parameters, size)
    start: Callable[..., Tensor] | None = None  # (*parameters)


class LawRV(MeasurableOp, RandomVariable):
    __props__ = ("law", "name", "signature", "dtype", "inplace")

    def __init__(self, law: Law, **options: Any) -> None:
        super().__init__(**{"name": law.name, "signature": law.signature} | options)
        self.law = law
        self._print_name = (law.name, rf"\operatorname{{{law.name}}}")

    def rng_fn(self, rng: Any, *arguments: Any) -> Array:
        if self.law.draw is None:
            raise NotImplementedError(f"Cannot sample from {self.law.name}.")
        return self.law.draw(rng, *arguments)


def distribution(law: Law, parameters: Sequence[Tensor]) -> Tensor:
    """As a PyMC distribution's `dist`: a variable that belongs to no model."""
    rng = pytensor.shared(np.random.default_rng())  # PyMC reseeds it
    return LawRV(law, dtype=pytensor.config.floatX).make_node(rng, None, *parameters).outputs[1]


def variable(name: str, law: Law, parameters: Sequence[Tensor], **options: Any) -> Tensor:
    """Add a variable to the open model; `options` are `dims` and `observed`."""
    return pm.modelcontext(None).register_rv(distribution(law, parameters), name, **options)


@_logprob.register(LawRV)
def _log_density(op: LawRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Tensor:
    return op.law.log_density(*values, *parameters)


@_support_point.register(LawRV)
def _start(op: LawRV, drawn: Tensor, rng: Any, size: Any, *parameters: Any) -> Tensor:
    point = pt.zeros_like(drawn) if op.law.start is None else op.law.start(*parameters)
    return point.astype(drawn.dtype)
