"""Rotations within each group, which leave the likelihood as it is.

Loadings may have leading batch dimensions. A rotation ``R`` turns loadings ``W`` into ``W R`` and
scores ``Z`` into ``Z R``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pmjive.components.structure import Group, Structure
from pmjive.support.messages import ConvergenceWarning, warn
from pmjive.support.types import Array

# An angle this small changes no loading in its first three digits; few groups need so many sweeps.
_ANGLE = 1e-4
_SWEEPS = 100


class Symmetry(NamedTuple):
    """What may be done to a group's components without changing their prior."""

    rotate: bool = True
    flip: bool = True
    permute: bool = True


def groups(mask: Array) -> list[Array]:
    """The columns of a (block, component) mask that are alike, those on most blocks first."""
    kinds = sorted(np.unique(mask, axis=1).T, key=np.sum, reverse=True)
    return [np.flatnonzero((mask == x[:, None]).all(axis=0)) for x in kinds]


def by_group(structure: Structure, rotation: Callable[[Group], Array]) -> Array:
    """Assemble one rotation for each group into one for all components."""
    parts = [rotation(group) for group in structure.groups]
    batch = parts[0].shape[:-2] if parts else ()
    result = np.zeros((*batch, structure.rank, structure.rank))
    for group, part in zip(structure.groups, parts, strict=True):
        result[..., group.columns, group.columns] = part
    return result


def canonical(loadings: Array, symmetry: Symmetry) -> Array:
    """The rotation to orthogonal columns by decreasing size, as far as `symmetry` allows.

    The largest entry of each column is made positive.
    """
    rotation = np.eye(loadings.shape[1])
    if symmetry.rotate:
        rotation = np.linalg.svd(np.linalg.qr(loadings, mode="r"))[2].T
    elif symmetry.permute:
        rotation = rotation[:, np.argsort(-np.linalg.norm(loadings, axis=0), kind="stable")]
    if not symmetry.flip:
        return rotation
    rotated = loadings @ rotation
    # The first of the near-largest entries, so that rounding cannot break a tie either way.
    leading = np.argmax(np.abs(rotated) >= 0.999 * np.abs(rotated).max(axis=0), axis=0)
    signs = np.where(rotated[leading, np.arange(len(leading))] < 0, -1.0, 1.0)
    result: Array = rotation * signs
    return result


def matching(loadings: Array, reference: Array, symmetry: Symmetry) -> Array:
    """The allowed rotation that brings each of a batch of loadings closest to `reference`."""
    overlap = loadings.mT @ reference
    if symmetry.rotate:
        left, _, right = np.linalg.svd(overlap)
        closest: Array = left @ right
        return closest
    rank = overlap.shape[-1]
    result = np.zeros(overlap.shape)
    for index in np.ndindex(overlap.shape[:-2]):
        rows = columns = np.arange(rank)
        if symmetry.permute:
            fit = np.abs(overlap[index]) if symmetry.flip else overlap[index]
            rows, columns = linear_sum_assignment(fit, maximize=True)
        negative = symmetry.flip & (overlap[index][rows, columns] < 0)
        result[index][rows, columns] = np.where(negative, -1.0, 1.0)
    return result


def aligning(draws: Array, unit: Array, symmetry: Symmetry, towards: Array | None = None) -> Array:
    """Rotations that align a batch of draws with their own mean.

    That mean is in canonical orientation, or else as near as may be to the loadings `towards`.

    Features count in multiples of `unit`, so that no block decides alone through its units.
    """
    scaled = draws / unit[:, None]
    reference = scaled.reshape(-1, *scaled.shape[-2:])[-1]
    batch = tuple(range(draws.ndim - 2))
    for _ in range(4):
        rotations = matching(scaled, reference, symmetry)
        reference = (scaled @ rotations).mean(axis=batch)
    if towards is None:
        return np.asarray(rotations @ canonical(reference * unit[:, None], symmetry))
    return np.asarray(rotations @ matching(reference, towards / unit[:, None], symmetry))


def simple_structure(loadings: Array) -> Array:
    """Varimax from the principal axes, with disjoint pairs of columns rotated at once for speed.

    Any orientation is valid, so it may stop early, and with many columns it does.
    """
    rotation = canonical(loadings, Symmetry())
    rank = loadings.shape[1]
    rows = np.hstack([(loadings @ rotation).T / np.abs(loadings).max(initial=1e-300), rotation.T])
    # In round s, each column is paired with the one whose number adds up to s with its own.
    partners = (np.arange(rank)[:, None] - np.arange(rank)) % rank
    rounds = [(a := np.flatnonzero(np.arange(rank) < x), x[a]) for x in partners]
    for _ in range(_SWEEPS):
        largest = 0.0
        for a, b in rounds:
            pairs = rows[a] + 1j * rows[b]
            angles = _best_angle(pairs[:, : len(loadings)])
            pairs *= np.exp(-1j * angles)[:, None]
            rows[a] = pairs.real
            rows[b] = pairs.imag
            largest = np.abs(angles).max(initial=largest)
        if largest < _ANGLE:
            break
    return rows[:, len(loadings) :].T


def _best_angle(pairs: Array) -> Array:
    """For varimax. Two columns are the real and imaginary parts, along the last axis."""
    squares = pairs * pairs
    moment = (squares * squares).sum(axis=-1) - squares.sum(axis=-1) ** 2 / pairs.shape[-1]
    size = np.vecdot(squares, squares).real
    return np.where(np.abs(moment) > 1e-12 * size, np.angle(moment) / 4, 0)


def varimax(loadings: Array, tol: float = 1e-9) -> Array:
    """The rotation that maximises the variance of the squared loadings (Kaiser, 1958).

    Each pair of columns is rotated in turn, by the angle that is best for it.
    """
    rotated = loadings / np.abs(loadings).max()
    rank = loadings.shape[1]
    rotation = np.eye(rank)
    for _ in range(1000):
        largest = 0.0
        for pair in map(list, zip(*np.triu_indices(rank, 1), strict=True)):
            angle = float(_best_angle(rotated[:, pair[0]] + 1j * rotated[:, pair[1]]))
            plane = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            rotated[:, pair] = rotated[:, pair] @ plane
            rotation[:, pair] = rotation[:, pair] @ plane
            largest = max(largest, abs(angle))
        if largest < tol:
            return rotation
    warn("The varimax rotation did not settle; the fit is still valid.", ConvergenceWarning)
    return rotation


def ica(loadings: Array) -> Array:
    """The rotation nearest to making the columns independent across features, by FastICA.

    ICA's unmixing matrix is orthogonal for whitened columns. That same rotation is applied to the
    loadings' own principal frame, since only a rotation keeps the scores uncorrelated.
    """
    from sklearn.decomposition import FastICA

    if loadings.shape[1] == 1:
        return np.eye(1)
    left, _, right = np.linalg.svd(loadings, full_matrices=False)
    white = left @ right * np.sqrt(len(loadings))
    # FastICA keeps a start's sign of non-Gaussianity; varimax starts it near sparse sources.
    solver = FastICA(whiten=False, w_init=varimax(white).T, max_iter=5000, tol=1e-8)
    rotation: Array = solver.fit(white).components_.T
    return rotation
