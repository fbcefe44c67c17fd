"""Stacks of small matrices with the shape (pattern, row, column, feature).

With the features last, NumPy's loops run along them, and a product with a table of the features is
one call of BLAS. Beyond a few rows, a call of LAPACK for each matrix is faster.
"""

import numpy as np

from pmjive.backend.ops import moments_by_class, whiten
from pmjive.support.types import Array

_FEW_ROWS = 10


def inverted(matrices: Array) -> tuple[Array, Array]:
    """Of positive definite `matrices`, which are overwritten: the inverses and log determinants."""
    size = matrices.shape[1]
    if size > _FEW_ROWS:
        root = whiten(np.ascontiguousarray(np.moveaxis(matrices, -1, 1)))
        log_det = -2 * np.log(root.diagonal(0, -2, -1)).sum(axis=-1)
        return np.ascontiguousarray(np.moveaxis(root.mT @ root, 1, -1)), log_det
    # Gauss-Jordan elimination, which needs no pivoting for a positive definite matrix.
    determinant = np.ones(matrices[:, 0, 0].shape)
    for i in range(size):
        determinant *= matrices[:, i, i]
        reciprocal = 1 / matrices[:, i, i, None]
        column = matrices[:, :, i].copy()
        row = matrices[:, i] * reciprocal
        matrices -= column[:, :, None] * row[:, None]
        matrices[:, i] = row
        matrices[:, :, i] = column * -reciprocal
        matrices[:, i, i, None] = reciprocal
    return matrices, np.log(determinant)


def product(left: Array, right: Array) -> Array:
    if left.shape[1] <= _FEW_ROWS:
        return np.asarray(np.einsum("pabj,pbcj->pacj", left, right))
    left, right = (np.ascontiguousarray(np.moveaxis(x, -1, 1)) for x in (left, right))
    return np.moveaxis(left @ right, 1, -1)


def times(matrices: Array, vectors: Array, pattern: Array) -> Array:
    """(vector, row, feature): each of the `vectors`, in that shape, by its pattern's matrices."""
    if len(matrices) == len(vectors):
        return np.asarray(np.einsum("pabj,pbj->paj", matrices, vectors))
    if len(vectors) < _FEW_ROWS * len(matrices):
        return np.asarray(np.einsum("pabj,pbj->paj", matrices[pattern], vectors))
    products = np.empty(vectors.shape)
    for p, stack in enumerate(matrices):
        members = pattern == p
        by_feature = np.ascontiguousarray(vectors[members].T)
        products[members] = (np.ascontiguousarray(np.moveaxis(stack, -1, 0)) @ by_feature).T
    return products


def outer_sums(vectors: Array, pattern: Array, n_patterns: int) -> Array:
    """The outer products of `vectors` (vector, row, feature), summed over each pattern."""
    if len(vectors) == n_patterns:
        return np.asarray(vectors[:, :, None] * vectors[:, None])
    by_feature = np.ascontiguousarray(np.moveaxis(vectors, -1, 0))
    return np.moveaxis(moments_by_class(by_feature, by_feature, pattern, n_patterns), 0, -1)
