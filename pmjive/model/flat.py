"""Flat priors that PyMC can draw a graph of, and that do not start at a stationary point.

`pm.model_to_graphviz` learns each variable's shape by drawing it, which `pm.Flat` refuses. These
subclasses draw NaN there. In a graph compiled for real draws they turn back into PyMC's own, so
sampling from a flat prior is still an error.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize

from pmjive.support.types import Array, Tensor


def general_position(shape: Tensor, ndim: int) -> Tensor:
    """Arbitrary starting values, since no optimiser leaves loadings that are all zero."""
    index = pt.arange(1, pt.prod(shape) + 1, dtype="float64")
    return 0.5 * pt.sin(index**2).reshape(shape, ndim=ndim)


class _ShapeOnly:
    @classmethod
    def rng_fn(cls, rng: Any, size: Any) -> Array:
        return np.full(() if size is None else size, np.nan)


class _FlatRV(_ShapeOnly, FlatRV):
    pass


class _HalfFlatRV(_ShapeOnly, HalfFlatRV):
    pass


class Flat(pm.Flat):
    rv_op = _FlatRV()

    def support_point(rv: Tensor, size: Tensor) -> Tensor:
        return general_position(size, rv.ndim)


class HalfFlat(pm.HalfFlat):
    rv_op = _HalfFlatRV()


@register_specialize
@node_rewriter([_FlatRV, _HalfFlatRV])
def refuse_flat_draws(fgraph: Any, node: Any) -> list[Tensor]:
    stock = pm.Flat if isinstance(node.op, _FlatRV) else pm.HalfFlat
    outputs: list[Tensor] = stock.rv_op.make_node(*node.inputs).outputs
    return outputs
