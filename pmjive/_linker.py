"""Run a PyTensor graph as straight-line NumPy calls.

Compiling to C or numba takes longer than almost any fit. PyTensor's own Python linker compiles
nothing, but spends several times longer checking each node than NumPy spends on a small array.
This one skips the checks for the handful of operations that make up our graphs, and leaves every
other operation to its own `perform`.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.link.basic import JITLinker
from pytensor.link.utils import fgraph_to_python
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor


class NumPyLinker(JITLinker):
    def fgraph_convert(self, fgraph: Any, **kwargs: Any) -> Callable[..., Any]:
        return fgraph_to_python(
            fgraph, _translate, type_conversion_fn=lambda data, **_: data, **kwargs
        )

    def jit_compile(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        def quiet(*inputs: Any) -> Any:
            with np.errstate(all="ignore"):  # as on every other back end
                return [
                    np.asarray(out) if isinstance(out, np.generic) else out for out in fn(*inputs)
                ]

        return quiet

    def create_thunk_inputs(self, storage_map: dict[Any, Any]) -> list[Any]:
        return [storage_map[variable] for variable in self.fgraph.inputs]


def _translate(op: Any, node: Any, **kwargs: Any) -> Callable[..., Any]:
    shortcut = _shortcut(op, node) if len(node.outputs) == 1 else None
    if shortcut is not None:
        return lambda *inputs: shortcut(*inputs)  # the generated source needs a named function
    op.prepare_node(node, None, None, "py")
    is_tensor = [hasattr(variable.type, "broadcastable") for variable in node.inputs]

    def perform(*inputs: Any) -> Any:
        arrays = [np.asarray(x) if flag else x for x, flag in zip(inputs, is_tensor, strict=True)]
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, arrays, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    return perform


def _shortcut(op: Any, node: Any) -> Callable[..., Any] | None:
    if isinstance(op, DimShuffle):
        order = (*op.shuffle, *op.drop)
        index = tuple(None if axis == "x" else slice(None) for axis in op.new_order)
        index += (0,) * len(op.drop)  # type: ignore[assignment]
        return lambda x: x.transpose(order)[index]
    if type(op) is Subtensor and all(isinstance(each, Constant) for each in node.inputs[1:]):
        constants = [each.data for each in node.inputs[1:]]
        select = itemgetter(tuple(indices_from_subtensor(constants, op.idx_list)))
        return lambda x, *_: select(x)
    # NumPy and PyTensor promote other types differently.
    doubles = [getattr(each.type, "dtype", None) == "float64" for each in node.inputs]
    if getattr(node.outputs[0].type, "dtype", None) != "float64" or not any(doubles):
        return None
    if isinstance(op, Sum):
        axis = op.axis
        return lambda x: np.add.reduce(x, axis)
    spec = None
    if isinstance(op, Elemwise):
        spec = getattr(op.scalar_op, "nfunc_spec", None)
    elif isinstance(op, Blockwise) and op.gufunc_spec and op.gufunc_spec[0] == "numpy.matmul":
        spec = ("matmul", 2, 1)
    if spec is not None and spec[1] == len(node.inputs):
        function = getattr(np, spec[0], None)
        return function if isinstance(function, np.ufunc) else None
    return None
