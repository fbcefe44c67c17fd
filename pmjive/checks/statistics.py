"""The built-in discrepancies between data and a model.

Each is computed from one draw of the scores given the data, and the residuals that it leaves, in
units of noise. If the model is right, all of those are independent standard normal numbers. Each
statistic is large where it is not.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pmjive.components.structure import Structure
from pmjive.model.observation import Observation
from pmjive.support.types import Array

#: A statistic's name, and the positions of the blocks that it concerns.
Key = tuple[str, tuple[int, ...]]

_ORDER = "shared_correlation leftover_eigenvalue unequal_noise skewness heavy_tails outlier"

# How many of a block's leading residual directions are searched for shared variation.
_DIRECTIONS = 3


class Discrepancies(NamedTuple):
    values: dict[Key, float]
    extremeness: Array  # (subject, block): each subject's misfit, as a normal deviate


def of_residuals(
    residuals: Array,
    scores: Array,
    structure: Structure,
    slices: list[slice],
    isotropic: tuple[bool, ...],
) -> Discrepancies:
    by_key: dict[Key, float] = {}
    has = list[Array]()
    directions = []
    extremeness = []
    for k, part in enumerate(slices):
        block = residuals[:, part]
        has.append(np.asarray(~np.isnan(block).all(axis=1)))
        own = np.where(has[k][:, None], scores[:, structure.mask[k]], np.nan)
        units, variances, counts = _standardised(block)
        eigenvalue, leading = _leading(units / np.sqrt(counts))
        directions.append(leading)
        extremeness.append(_deviates(np.hstack([block, own])))
        skew, tails = np.sum([_shape(each) for each in (block, own) if each.size], axis=0)
        by_key["leftover_eigenvalue", (k,)] = eigenvalue
        if isotropic[k] and len(variances) > 1:
            spread = np.cov(np.log(variances), aweights=counts, ddof=0)
            by_key["unequal_noise", (k,)] = float(np.sqrt(spread))
        by_key["skewness", (k,)] = np.sqrt(skew)
        by_key["heavy_tails", (k,)] = tails
        by_key["outlier", (k,)] = np.nanmax(extremeness[k])
    for a, b in combinations(range(len(slices)), 2):
        both = has[a] & has[b]
        # What one block varies by and the other should not: its own scores, and what is left.
        sides = [
            np.hstack([scores[:, structure.mask[i] & ~structure.mask[j]], directions[i]])[both]
            for i, j in ((a, b), (b, a))
        ]
        if both.sum() > sides[0].shape[1] + sides[1].shape[1] + 1:
            left, right = (np.linalg.qr(side - side.mean(axis=0))[0] for side in sides)
            by_key["shared_correlation", (a, b)] = float(np.linalg.norm(left.T @ right, 2))
    order = _ORDER.split()
    ordered = {key: by_key[key] for key in sorted(by_key, key=lambda key: order.index(key[0]))}
    return Discrepancies(ordered, np.column_stack(extremeness))


def of_family(
    k: int, block: Observation, values: Array, eta: Array, left: Array, other: Array, own: Array
) -> dict[Key, float]:
    """`other` is a further replicate of an ordinal block, to measure both against."""
    support = block.family.support
    there = ~np.isnan(values)
    if support == "count":
        zeros = np.mean(values[there] == 0)
        spread = np.sqrt(np.mean(left[there] ** 2))
        return {("zeros", (k,)): float(zeros), ("overdispersion", (k,)): float(spread)}
    if support == "binary":
        chance = np.exp(block.log_density(np.ones(values.shape), eta[None], own)[0])[there]
        deciles = np.array_split((values[there] - chance)[np.argsort(chance)], 10)
        return {("calibration", (k,)): max(abs(float(x.mean())) for x in deciles if len(x))}
    if support == "ordinal":
        levels = np.arange(max(map(len, block.levels)))
        moved = np.abs(
            ((values[..., None] == levels) * 1 - (other[..., None] == levels)).sum(axis=0)
        )
        return {("level_frequencies", (k,)): float(moved.sum() / (2 * there.sum()))}
    return {}


def _standardised(values: Array) -> tuple[Array, Array, Array]:
    """Columns of mean 0 and variance 1 with 0 where missing, their variances and their counts."""
    present = ~np.isnan(values)
    counts = present.sum(axis=0)
    centred = np.where(present, values, 0.0)
    centred = (centred - centred.sum(axis=0) / counts) * present
    variances = np.maximum(np.einsum("ij,ij->j", centred, centred) / counts, 1e-300)
    return centred / np.sqrt(variances), variances, counts


def _leading(values: Array) -> tuple[float, Array]:
    """The largest squared singular value, and the leading directions among the subjects."""
    tall = len(values) > values.shape[1]
    gram = values.T @ values if tall else values @ values.T
    wanted = (max(len(gram) - _DIRECTIONS, 0), len(gram) - 1)
    eigenvalues, vectors = linalg.eigh(gram, subset_by_index=wanted)
    return float(eigenvalues[-1]), values @ vectors if tall else vectors


def _shape(values: Array) -> tuple[float, float]:
    """The columns' mean squared skewness and mean excess kurtosis."""
    units, _, counts = _standardised(values)
    squares = units * units
    skewness = np.einsum("ij,ij->j", squares, units) / counts
    kurtosis = np.einsum("ij,ij->j", squares, squares) / counts - 3
    return np.average(skewness**2, weights=counts), np.average(kurtosis, weights=counts)


def _deviates(values: Array) -> Array:
    """Each row's sum of squares as a normal deviate, by Wilson and Hilferty's cube root."""
    counts = (~np.isnan(values)).sum(axis=1)
    degrees = np.where(counts > 0, counts, np.nan)
    variance = 2 / (9 * degrees)
    root = np.cbrt(np.nansum(values**2, axis=1) / degrees)
    deviates: Array = (root - 1 + variance) / np.sqrt(variance)
    return deviates
