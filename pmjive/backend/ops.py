"""PyTensor operations of our own, chiefly on stacks of small matrices.

PyTensor's own batched linear algebra loops in Python when a graph is not compiled, which would
dominate a fit. These run whole stacks through NumPy instead, have closed-form gradients, and are
rewritten into PyTensor's own operations when a graph *is* compiled, so every back end works.

Leading dimensions ``...`` are a batch, of starts or of posterior draws.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.rewriting.basic import register_specialize
from scipy import sparse
from scipy.linalg import lapack

from pmjive.backend.compat import DifferentiableOp
from pmjive.support.types import Array, Tensor

# With fewer rows a class than this, one vectorised product beats a BLAS call for each class.
_ROWS_WORTH_A_CALL = 12


class Whitener(DifferentiableOp):
    """``A (..., r, r) -> M``, the inverse of A's Cholesky factor, so that ``inv(A) = M' M``.

    A matrix that is not positive definite gives NaN.
    """

    __props__ = ()

    def make_node(self, matrices: Tensor) -> Any:
        matrices = pt.as_tensor(matrices)
        return Apply(self, [matrices], [matrices.type()])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = whiten(*inputs)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        # dM = -half_lower(M dA M') M, where half_lower keeps the lower triangle, diagonal halved.
        (whitener,) = outputs
        (cotangent,) = cotangents
        index = pt.arange(whitener.shape[-1])
        half_lower = (pt.sign(index[:, None] - index) + 1) / np.float64(2)
        gradient = whitener.mT @ (half_lower * (cotangent @ whitener.mT)) @ whitener
        return [-0.5 * (gradient + gradient.mT)]

    def lower(self, matrices: Tensor) -> Tensor:
        identity = pt.eye(matrices.type.shape[-1] or matrices.shape[-1], dtype=matrices.dtype)
        return pt.linalg.solve_triangular(
            pt.linalg.cholesky(matrices), identity, lower=True, b_ndim=2, check_finite=False
        )


class ClassProduct(DifferentiableOp):
    """``rows (..., m, a), matrices (..., c, a, b), classes (m) -> (..., m, b)``.

    Multiplies each row by the matrix of its class.
    """

    __props__ = ()

    def make_node(self, rows: Tensor, matrices: Tensor, classes: Tensor) -> Any:
        rows, matrices, classes = map(pt.as_tensor, (rows, matrices, classes))
        output = pt.tensor(dtype=rows.dtype, shape=rows.type.shape[:-1] + matrices.type.shape[-1:])
        return Apply(self, [rows, matrices, classes], [output])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = multiply_by_class(*inputs)

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [True], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        (rows, matrices, classes) = inputs
        (cotangent,) = cotangents
        n_classes = matrices.type.shape[-3] or matrices.shape[-3]
        return [
            class_product(cotangent, matrices.mT, classes),
            class_moments(rows, cotangent, classes, n_classes),
            DisconnectedType()(),
        ]

    def lower(self, rows: Tensor, matrices: Tensor, classes: Tensor) -> Tensor:
        if matrices.type.shape[-3] == 1:
            return rows @ matrices[..., 0, :, :]
        return (rows[..., None] * matrices[..., classes, :, :]).sum(axis=-2)


class ClassMoments(DifferentiableOp):
    """``left (..., m, a), right (..., m, b), classes (m), c -> (..., c, a, b)``.

    Computes ``left' right`` over the rows of each class.
    """

    __props__ = ()

    def make_node(self, left: Tensor, right: Tensor, classes: Tensor, n_classes: Tensor) -> Any:
        inputs = [pt.as_tensor(each) for each in (left, right, classes, n_classes)]
        left, right, _, n_classes = inputs
        known = int(n_classes.data) if hasattr(n_classes, "data") else None
        shape = (*left.type.shape[:-2], known, left.type.shape[-1], right.type.shape[-1])
        return Apply(self, inputs, [pt.tensor(dtype=left.dtype, shape=shape)])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Array]]) -> None:
        left, right, classes, n_classes = inputs
        outputs[0][0] = moments_by_class(left, right, classes, int(n_classes))

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [True], [False], [False]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        (left, right, classes, _) = inputs
        (cotangent,) = cotangents
        return [
            class_product(right, cotangent.mT, classes),
            class_product(left, cotangent, classes),
            DisconnectedType()(),
            DisconnectedType()(),
        ]

    def lower(self, left: Tensor, right: Tensor, classes: Tensor, n_classes: Tensor) -> Tensor:
        if getattr(n_classes, "data", None) == 1:
            return (left.mT @ right)[..., None, :, :]
        products = left[..., :, None] * right[..., None, :]
        shape = (*tuple(left.shape)[:-2], n_classes, left.shape[-1], right.shape[-1])
        return pt.zeros(shape, dtype=left.dtype)[..., classes, :, :].inc(products)


class KnownDensity(DifferentiableOp):
    """Wraps a function that returns a log density and then its gradient for each argument."""

    def __init__(self, function: Callable[..., Sequence[Any]]) -> None:
        self.function = function

    def make_node(self, *arguments: Tensor) -> Any:
        return Apply(self, arguments, [pt.dscalar(), *(each.type() for each in arguments)])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Array]]) -> None:
        for output, value in zip(outputs, self.function(*inputs), strict=True):
            output[0] = np.array(value)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        return [cotangents[0] * gradient for gradient in outputs[1:]]


whitener = Whitener()
class_product = ClassProduct()
class_moments = ClassMoments()


@register_specialize
@node_rewriter([Whitener, ClassProduct, ClassMoments])
def lower_pmjive_operations(fgraph: Any, node: Any) -> list[Tensor]:
    lowered = node.op.lower(*node.inputs)
    return [node.outputs[0].type.filter_variable(lowered)]


def whiten(matrices: Array) -> Array:
    """`Whitener` on NumPy arrays."""
    if matrices.size == 0:
        return matrices.copy()
    size = matrices.shape[-1]
    stack = matrices.reshape(-1, size, size)
    method = _whiten_together if len(stack) > 4 * size and size <= 24 else _whiten_each
    return method(stack).reshape(matrices.shape)


def outer_products(vectors: Array) -> Array:
    """``(..., r) -> (..., r * r)``: each vector's outer product with itself, flattened."""
    return np.einsum("...a,...b->...ab", vectors, vectors).reshape(
        *vectors.shape[:-1], vectors.shape[-1] ** 2
    )


def _whiten_each(stack: Array) -> Array:
    result = np.empty_like(stack)
    for i, matrix in enumerate(stack):
        factor, failed = lapack.dpotrf(matrix, lower=1)
        result[i] = np.nan if failed else lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    return result


def _whiten_together(stack: Array) -> Array:
    """Grow the inverse factor by one row at a time, with the stack as the fastest axis."""
    matrices = np.ascontiguousarray(stack.transpose(1, 2, 0))
    result = np.zeros_like(matrices)
    with np.errstate(all="ignore"):
        for j in range(len(matrices)):
            done = result[:j, :j]
            row = np.einsum("abs,bs->as", done, matrices[j, :j])
            pivot = 1 / np.sqrt(matrices[j, j] - np.einsum("as,as->s", row, row))
            result[j, :j] = np.einsum("as,abs->bs", row, done) * -pivot
            result[j, j] = pivot
    return np.ascontiguousarray(result.transpose(2, 0, 1))


def _members(classes: Array, n_classes: int) -> list[Any]:
    """Index the rows of each class; by slices, which do not copy, where they are sorted."""
    if n_classes == 1:
        return [slice(None)]
    if (classes[1:] >= classes[:-1]).all():
        ends = classes.searchsorted(np.arange(n_classes + 1)).tolist()
        return [slice(ends[c], ends[c + 1]) for c in range(n_classes)]
    ends = np.cumsum(np.bincount(classes, minlength=n_classes))
    return np.split(np.argsort(classes, kind="stable"), ends[:-1])


def _few_classes(n_rows: int, n_classes: int) -> bool:
    return n_classes <= 8 or n_classes * _ROWS_WORTH_A_CALL <= n_rows


def _one_row_each(classes: Array, n_classes: int) -> bool:
    return len(classes) == n_classes and bool((classes == np.arange(n_classes)).all())


def multiply_by_class(rows: Array, matrices: Array, classes: Array) -> Array:
    """`ClassProduct` on NumPy arrays."""
    n_classes = matrices.shape[-3]
    if n_classes == 1:
        return rows @ matrices[..., 0, :, :]
    if not _few_classes(len(classes), n_classes):
        chosen = matrices if _one_row_each(classes, n_classes) else matrices[..., classes, :, :]
        return np.einsum("...a,...ab->...b", rows, chosen)
    result = np.empty(rows.shape[:-1] + matrices.shape[-1:])
    for c, members in enumerate(_members(classes, n_classes)):
        result[..., members, :] = rows[..., members, :] @ matrices[..., c, :, :]
    return result


def moments_by_class(left: Array, right: Array, classes: Array, n_classes: int) -> Array:
    """`ClassMoments` on NumPy arrays."""
    shape = (*left.shape[:-2], n_classes, left.shape[-1], right.shape[-1])
    if _few_classes(len(classes), n_classes):
        result = np.empty(shape)
        for c, members in enumerate(_members(classes, n_classes)):
            result[..., c, :, :] = left[..., members, :].mT @ right[..., members, :]
        return result
    products = np.einsum("...a,...b->...ab", left, right)
    if _one_row_each(classes, n_classes):
        return products
    # Each round adds one more row of every class that has one left, so no index repeats.
    result = np.zeros(shape)
    order = np.argsort(classes, kind="stable")
    turn = np.arange(len(order)) - classes[order].searchsorted(classes[order])
    for members in _members(turn, int(turn.max()) + 1):
        rows = order[members]
        result[..., classes[rows], :, :] += products[..., rows, :, :]
    return result


def sums_by_class(rows: Array, classes: Array, n_classes: int) -> Array:
    """``rows (m, a), classes (m) -> (c, a)``: the sum of each class's rows."""
    if n_classes == 1:
        return np.asarray(rows.sum(axis=0, keepdims=True))
    if _one_row_each(classes, n_classes):
        return rows
    entries = np.ones(len(classes)), classes, np.arange(len(classes) + 1)
    return np.asarray(sparse.csc_array(entries, (n_classes, len(classes))) @ rows)
