"""Rows that are identical under different labels, where chance cannot explain that."""

from typing import Any

import numpy as np

from pmjive.data.reading.tables import dense
from pmjive.support.types import Array

# Rows that agree in this many evenly spaced columns are then compared in full.
_SCREENED = 64
# This many groups of identical rows are judged, each against a sample of this many cells.
_GROUPS = 20
_CELLS = 2**18
# The chance, among all pairs of rows, of so unusual a row twice if the features were independent.
_CHANCE = 1e-6
# Features are not independent, but a row that recurs by chance has near misses too. No other row
# may come within this many cells, or within a third of the row's uncommon ones.
_APART = 3


def groups(matrix: Any) -> list[Array]:
    """The positions of each set of copies, for a dense or sparse matrix; empty without any."""
    n, p = matrix.shape
    step = _CELLS // _SCREENED
    columns = slice(None, None, p // _SCREENED + 1)
    screened = np.concatenate(
        [_hashes(dense(matrix[i : i + step, columns])) for i in range(0, n, step)]
    )
    _, index, sizes = np.unique(screened, return_inverse=True, return_counts=True)
    rows = np.flatnonzero(sizes[index] > 1)
    if not rows.size:
        return []
    parts = np.array_split(rows, len(rows) * p // _CELLS + 1)
    keys = np.concatenate([_hashes(dense(matrix[part])) for part in parts])
    order = np.argsort(keys, kind="stable")
    duplicates = np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1)
    duplicates = sorted((x for x in duplicates if len(x) > 1), key=lambda x: x[0])
    if not duplicates:
        return []
    sample = np.asarray(dense(matrix[:: n * p // _CELLS + 1]), dtype=float)
    sample = sample[np.unique(_hashes(sample), return_index=True)[1]]
    judged = duplicates[:: len(duplicates) // _GROUPS + 1]
    rows_judged = dense(matrix[[x[0] for x in judged]]).astype(float)
    unlikely = [x for x, row in zip(judged, rows_judged, strict=True) if _unlikely(row, sample, n)]
    return (
        duplicates
        if len(judged) < len(duplicates) and 2 * len(unlikely) > len(judged)
        else unlikely
    )


def _hashes(values: Array) -> Array:
    bits = np.nan_to_num(values + 0.0, nan=np.pi).astype(float, order="C").view(np.uint64)
    odd = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) * 2 + 1
    hashes: Array = (bits ^ (bits >> 32)) @ odd
    return hashes


def _unlikely(row: Array, others: Array, n: int) -> bool:
    """`others` are distinct rows. One value throughout, such as all zeros, is never unlikely."""
    seen = ~np.isnan(row)
    if not seen.any() or not np.ptp(row[seen]):
        return False
    same = others[:, seen] == row[seen]
    frequencies = (same.sum(axis=0) + 1) / (np.isfinite(others[:, seen]).sum(axis=0) + 1)
    differences = (~same).sum(axis=1)
    apart = max(_APART, (frequencies < 0.5).sum() / 3)
    return bool(
        np.log(frequencies).sum() + np.log(n * n / 2) < np.log(_CHANCE)
        and differences[differences > 0].min(initial=len(row)) >= apart
    )
