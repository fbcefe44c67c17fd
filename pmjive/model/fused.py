"""The subjects' densities as one operation, for models that the user compiles.

Compiling takes about a second for each node of a graph, and the low-rank density has some eighty
with its gradient. As one node it is a short numba kernel, or on the C back end our own uncompiled
function. JAX and its like get the graph itself, and so do derivatives beyond the first.
"""

import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from pmjive._version import __version__
from pmjive.backend.compat import DifferentiableOp, built_once, interpret
from pmjive.model.likelihood import Layout, condition, subject_terms
from pmjive.support.types import Array, Tensor

_N_REAL = 3  # the coefficients, the noise and the values; the rest say which cells are observed


def unfused(coefficients: Tensor, noise: Tensor, values: Tensor, *cells: Tensor) -> Tensor:
    """Each subject's log density. `cells` are a `Layout` without its weights."""
    layout = Layout(pt.ones(cells[0].shape, dtype="float64"), *cells)
    values = pt.where(layout.observed[:, layout.feature_class][layout.pattern], values, 0.0)
    return subject_terms(condition(coefficients, noise, values, layout), noise, values, layout)[0]


class _Fused(DifferentiableOp):
    __props__ = ()

    def graph(self, *inputs: Tensor) -> list[Tensor]:
        raise NotImplementedError

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Array]]) -> None:
        for output, value in zip(outputs, _function(self, len(inputs))(*inputs), strict=True):
            output[0] = np.ascontiguousarray(value)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[not _N_REAL <= i < 6] * node.nout for i in range(node.nin)]


class SubjectDensity(_Fused):
    """`unfused`, as one node."""

    gufunc_signature = "(p,r),(p),(n,p),(n),(p),(g,c)->(n)"

    def make_node(self, *inputs: Tensor) -> Any:
        inputs = tuple(map(pt.as_tensor, inputs))
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=inputs[3].type.shape)])

    def graph(self, *inputs: Tensor) -> list[Tensor]:
        return [unfused(*inputs)]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [*SubjectGradient()(*inputs, *cotangents), *(DisconnectedType()() for _ in range(3))]


class SubjectGradient(_Fused):
    """The gradient of a weighted sum of those densities; the weights are the last input."""

    gufunc_signature = "(p,r),(p),(n,p),(n),(p),(g,c),(n)->(p,r),(p),(n,p)"

    def make_node(self, *inputs: Tensor) -> Any:
        inputs = tuple(map(pt.as_tensor, inputs))
        return Apply(self, inputs, [each.type() for each in inputs[:_N_REAL]])

    def graph(self, *inputs: Tensor) -> list[Tensor]:
        real = [pt.identity(each) for each in inputs[:_N_REAL]]  # so that none depends on another
        known = {unfused(*real, *inputs[_N_REAL:-1]): inputs[-1]}
        return list(pt.grad(None, real, known_grads=known))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        real = [pt.identity(each) for each in (*inputs[:_N_REAL], inputs[-1])]
        pairs = zip(self.graph(*real[:-1], *inputs[_N_REAL:-1], real[-1]), cotangents, strict=True)
        known = {x: g for x, g in pairs if not isinstance(g.type, DisconnectedType)}
        *first, last = pt.grad(None, real, known_grads=known)
        return [*first, *(DisconnectedType()() for _ in range(3)), last]


@built_once
def _function(op: _Fused, n_inputs: int) -> Callable[..., list[Array]]:
    inputs = [pt.dmatrix(), pt.dvector(), pt.dmatrix(), *Layout.symbolic()[1:], pt.dvector()]
    return interpret(inputs[:n_inputs], op.graph(*inputs[:n_inputs]))


@node_rewriter([SubjectDensity, SubjectGradient])
def _unfuse(fgraph: Any, node: Any) -> list[Tensor]:
    pairs = zip(node.outputs, node.op.graph(*node.inputs), strict=True)
    return [old.type.filter_variable(new) for old, new in pairs]


optdb.register("pmjive_unfuse", in2out(_unfuse), "jax", "pytorch", "mlx", position=0.05)


def kernel(
    coefficients: Array,
    noise: Array,
    values: Array,
    pattern: Array,
    feature_class: Array,
    observed: Array,
    weights: Array,
) -> tuple[Array, Array, Array, Array]:
    """The densities, and if there are `weights` the three gradients, in loops for numba.

    Array expressions and LAPACK would each add seconds of compiling.
    """
    (n, p) = values.shape
    rank = coefficients.shape[1] - 1
    n_patterns = len(observed)
    inverse = np.zeros((n_patterns, rank, rank))
    constant = np.zeros(n_patterns)
    for g in range(n_patterns):
        matrix = inverse[g]
        for j in range(p):
            if observed[g, feature_class[j]]:
                constant[g] += np.log(2 * np.pi * noise[j])
                for a in range(rank):
                    scaled = coefficients[j, 1 + a] / noise[j]
                    for b in range(rank):
                        matrix[a, b] += scaled * coefficients[j, 1 + b]
        for a in range(rank):
            matrix[a, a] += 1
        for a in range(rank):  # Gauss-Jordan in place, which is stable for such a matrix
            pivot = matrix[a, a]
            matrix[a, a] = 1.0
            constant[g] += np.log(pivot)
            for c in range(rank):
                matrix[a, c] /= pivot
            for b in range(rank):
                if b != a:
                    factor = matrix[b, a]
                    matrix[b, a] = 0.0
                    for c in range(rank):
                        matrix[b, c] -= factor * matrix[a, c]
    density = np.zeros(n)
    totals = np.zeros(n_patterns)
    projected = np.zeros(rank)
    scores = np.zeros(rank)
    d_coefficients = np.zeros((p, rank + 1))
    d_noise = np.zeros(p)
    d_values = np.zeros((len(weights), p))
    for i in range(n):
        g = pattern[i]
        distance = constant[g]
        for a in range(rank):
            projected[a] = scores[a] = 0.0
        for j in range(p):
            if observed[g, feature_class[j]]:
                scaled = (values[i, j] - coefficients[j, 0]) / noise[j]
                distance += scaled * scaled * noise[j]
                for a in range(rank):
                    projected[a] += scaled * coefficients[j, 1 + a]
        for a in range(rank):
            for b in range(rank):
                scores[a] += inverse[g, a, b] * projected[b]
            distance -= scores[a] * projected[a]
        density[i] = -0.5 * distance
        for j in range(p if len(weights) else 0):
            if observed[g, feature_class[j]]:
                error = values[i, j] - coefficients[j, 0]
                for a in range(rank):
                    error -= coefficients[j, 1 + a] * scores[a]
                gradient = weights[i] * error / noise[j]
                d_values[i, j] = -gradient
                d_coefficients[j, 0] += gradient
                d_noise[j] += 0.5 * gradient * error / noise[j]
                for a in range(rank):
                    d_coefficients[j, 1 + a] += gradient * scores[a]
        totals[g] += weights[i] if len(weights) else 0.0
    for g in range(n_patterns if len(weights) else 0):
        for j in range(p):
            if observed[g, feature_class[j]]:
                share = totals[g] / noise[j]
                left = 1.0
                for a in range(rank):
                    spread = 0.0
                    for b in range(rank):
                        spread += inverse[g, a, b] * coefficients[j, 1 + b]
                    d_coefficients[j, 1 + a] -= share * spread
                    left -= spread * coefficients[j, 1 + a] / noise[j]
                d_noise[j] -= 0.5 * share * left
    return density, d_coefficients, d_noise, d_values


def cache_version() -> int:
    """Part of the key of PyTensor's cache on disk, so that an upgrade never runs an old kernel."""
    return zlib.crc32(__version__.encode() + kernel.__code__.co_code)


with suppress(ImportError):  # PyTensor 2 does not need numba
    import numba
    from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

    _compiled = numba.njit(kernel, error_model="numpy")

    @register_funcify_default_op_cache_key(SubjectDensity)
    def _density_in_numba(op: Any, **_: Any) -> Any:
        def density(w: Array, d: Array, x: Array, g: Array, c: Array, o: Array) -> Any:
            return _compiled(w, d, x, g, c, o, np.zeros(0))[0]

        return numba.njit(density), cache_version()

    @register_funcify_default_op_cache_key(SubjectGradient)
    def _gradient_in_numba(op: Any, **_: Any) -> Any:
        def gradient(w: Array, d: Array, x: Array, g: Array, c: Array, o: Array, s: Array) -> Any:
            return _compiled(w, d, x, g, c, o, s.copy())[1:]

        return numba.njit(gradient), cache_version()
