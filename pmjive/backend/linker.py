"""Run a PyTensor graph as straight-line NumPy calls.

Compiling to C or numba takes longer than almost any fit. PyTensor's own Python linker compiles
nothing, but spends several times longer checking each node than NumPy spends on a small array.
This one works out beforehand whatever does not depend on the inputs, calls NumPy directly for the
operations that make up our graphs, and leaves every other operation to its own `perform`.

Against PyTensor's linker, a default EM fit of 1,000 × 40 is 1.6 times faster (`make bench`).
It rests on private interfaces, so `compat.fastest_mode` tries it before relying on it.
"""

from collections.abc import Callable
from functools import reduce
from operator import itemgetter
from threading import RLock
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.link.basic import JITLinker
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type import TensorType

Function = Callable[..., Any]

# An operation with a function of its own inside keeps that one's storage, so threads take turns.
_INNER = RLock()

# PyTensor would call Python for each element of these, or a slower function.
_UNVECTORISED: dict[str, Function] = {
    "Softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "Log1mexp": lambda x: np.log(-np.expm1(x)),
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
}


class NumPyLinker(JITLinker):
    def fgraph_convert(self, fgraph: Any, **kwargs: Any) -> Function:
        with np.errstate(all="ignore"):
            steps, known = _plan(fgraph)
        return _as_function(fgraph, steps, known)

    def jit_compile(self, fn: Function) -> Function:
        def quiet(*inputs: Any) -> Any:
            with np.errstate(all="ignore"):  # as on every other back end
                return [np.asarray(x) if isinstance(x, np.generic) else x for x in fn(*inputs)]

        return quiet

    def create_thunk_inputs(self, storage_map: dict[Any, Any]) -> list[Any]:
        return [storage_map[variable] for variable in self.fgraph.inputs]


def _plan(fgraph: Any) -> tuple[list[tuple[Any, Function, list[Any]]], dict[Any, Any]]:
    """The calls to make, each with its node and its arguments, and the values known already."""
    known: dict[Any, Any] = {x: x.data for x in fgraph.variables if isinstance(x, Constant)}
    steps = []
    for node in fgraph.toposort():
        function, arguments = _translate(node, known)
        # A result that the caller gets must be fresh, and a random one cannot be kept.
        fixed = all(x in known for x in arguments) and not hasattr(node.op, "rng_param")
        if fixed and not any(x in fgraph.outputs for x in node.outputs):
            values = function(*(known[x] for x in arguments))
            known.update(zip(node.outputs, values if node.nout > 1 else [values], strict=True))
        else:
            steps.append((node, function, arguments))
    needed = set(fgraph.outputs)
    kept = []
    for node, function, arguments in reversed(steps):
        if needed.intersection(node.outputs):
            needed.update(arguments)
            kept.append((node, function, arguments))
    return kept[::-1], {x: value for x, value in known.items() if x in needed}


def _as_function(fgraph: Any, steps: list[Any], known: dict[Any, Any]) -> Function:
    names = {x: f"v{i}" for i, x in enumerate(fgraph.variables | set(fgraph.inputs))}
    scope = {names[x]: value for x, value in known.items()}
    last_use = {x: i for i, (_, _, arguments) in enumerate(steps) for x in arguments}

    def listed(variables: Any) -> str:
        return ", ".join(names[x] for x in variables)

    lines = [f"def graph({listed(fgraph.inputs)}):"]
    for i, (node, function, arguments) in enumerate(steps):
        scope[f"f{i}"] = function
        lines.append(f"{listed(node.outputs)} = f{i}({listed(arguments)})")
        done = {x for x in arguments if last_use[x] == i and x not in known} - set(fgraph.outputs)
        if done:
            lines.append(f"del {listed(done)}")
    lines.append(f"return [{listed(fgraph.outputs)}]")
    exec("\n    ".join(lines), scope)  # the text holds nothing but names made above
    result: Function = scope["graph"]
    return result


def _translate(node: Any, known: dict[Any, Any]) -> tuple[Function, list[Any]]:
    """A function that does the node's work, and the variables to call it with."""
    op = node.op
    inputs = list(node.inputs)
    shortcut = _moving(node, known) or _arithmetic(node) or _inner(node)
    if shortcut is not None:
        return shortcut
    op.prepare_node(node, None, None, "py")
    is_tensor = [hasattr(variable.type, "broadcastable") for variable in inputs]

    def perform(*values: Any) -> Any:
        arrays = [np.asarray(x) if flag else x for x, flag in zip(values, is_tensor, strict=True)]
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, arrays, storage)
        return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]

    def in_turn(*values: Any) -> Any:
        with _INNER:
            return perform(*values)

    return (in_turn if isinstance(getattr(op, "core_op", op), HasInnerGraph) else perform), inputs


def _inner(node: Any) -> tuple[Function, list[Any]] | None:
    """An operation that is itself a graph of arrays, which would otherwise compile that graph."""
    op = node.op
    variables = [*node.inputs, *node.outputs]
    if not isinstance(op, OpFromGraph) or not all(
        isinstance(x.type, TensorType) for x in variables
    ):
        return None
    graph = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph.clone()
    function = _as_function(graph, *_plan(graph))
    return (function if node.nout > 1 else lambda *values: function(*values)[0]), list(node.inputs)


def _moving(node: Any, known: dict[Any, Any]) -> tuple[Function, list[Any]] | None:
    """Operations that select or rearrange."""
    op = node.op
    kind = type(node.op).__name__
    inputs = list(node.inputs)
    if kind == "DimShuffle":
        order = (*op.shuffle, *op.drop)
        index = (*(None if x == "x" else slice(None) for x in op.new_order), *(0 for _ in op.drop))
        if order == tuple(sorted(order)):
            return itemgetter(index), inputs
        return (lambda x: x.transpose(order)[index]), inputs
    if kind == "Shape" and None not in (static := inputs[0].type.shape):
        return (lambda: np.array(static, dtype=np.int64)), []
    if kind == "Shape":
        return (lambda x: np.array(x.shape, dtype=np.int64)), inputs
    if kind == "Reshape" and inputs[1] in known:
        shape = tuple(known[inputs[1]].tolist())
        return (lambda x: x.reshape(shape)), inputs[:1]
    if kind == "Reshape":
        return (lambda x, sizes: np.reshape(x, sizes.tolist())), inputs
    if kind == "MakeVector":
        dtype = op.dtype
        return (lambda *values: np.array(values, dtype)), inputs
    if kind == "SpecifyShape" and inputs[0].type.shape == node.outputs[0].type.shape:
        static = inputs[0].type.shape
        return ((lambda x: x), inputs[:1]) if None not in static else None
    if kind == "Subtensor" and all(x in known for x in inputs[1:]):
        chosen = indices_from_subtensor([known[x] for x in inputs[1:]], op.idx_list)
        return itemgetter(tuple(chosen)), inputs[:1]
    if kind == "Split" and node.nout > 1 and all(x in known for x in inputs[1:]):
        axis = (op.axis if len(inputs) == 2 else int(known[inputs[1]])) % inputs[0].ndim
        ends = np.cumsum([0, *known[inputs[-1]]]).tolist()
        before = (slice(None),) * axis
        return itemgetter(*((*before, slice(*ends[i : i + 2])) for i in range(node.nout))), inputs[
            :1
        ]
    return None


def _arithmetic(node: Any) -> tuple[Function, list[Any]] | None:
    """Operations in double precision; NumPy and PyTensor promote other types differently."""
    op = node.op
    inputs = list(node.inputs)
    output = node.outputs[0]
    doubles = [getattr(x.type, "dtype", None) == "float64" for x in inputs]
    dtype = getattr(output.type, "dtype", None)
    multiplies = type(op).__name__ == "Elemwise" and type(op.scalar_op).__name__ == "Mul"
    if multiplies and dtype == "int64":  # of sizes
        return (lambda *sizes: reduce(np.multiply, sizes, np.int64(1))), inputs
    if type(getattr(op, "core_op", op)).__name__ == "Eigh" and doubles == [True]:
        return np.linalg.eigh, inputs  # which reads the lower triangle of a symmetric matrix
    if node.nout > 1 or not (dtype == "bool" or (dtype == "float64" and any(doubles))):
        return None
    kind = type(getattr(op, "core_op", op)).__name__
    if kind == "Sum" and dtype == "float64":
        axis = op.axis
        return (lambda x: np.add.reduce(x, axis)), inputs
    if kind == "Dot" and all(doubles):
        return np.matmul, inputs
    if kind != "Elemwise" or hasattr(op, "core_op"):
        return None
    scalar = type(op.scalar_op).__name__
    if scalar == "Second" and None not in (shape := output.type.shape):
        return (lambda x: np.full(shape, x, dtype)), inputs[1:]
    if scalar == "Switch" and any(doubles[1:]):
        return np.where, inputs
    if scalar in _UNVECTORISED and all(doubles):
        return _UNVECTORISED[scalar], inputs
    spec = getattr(op.scalar_op, "nfunc_spec", None)
    function = getattr(np, spec[0], None) if spec else None
    if spec is None or not isinstance(function, np.ufunc):
        return None
    if spec[1] == len(inputs):
        return function, inputs
    if scalar in ("Add", "Mul") and any(doubles[:2]):
        return (lambda *values: reduce(function, values)), inputs
    return None
