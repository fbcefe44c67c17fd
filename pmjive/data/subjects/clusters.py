"""Subjects that are not independent: one person's visits, twins, the people of one site."""

from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.subjects import outside
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.matching import Roster, warn_of_spellings
from pmjive.support.messages import DataWarning, listing, warn
from pmjive.support.types import Array


def read(clusters: Any, subjects: Roster, needed: Array | None = None) -> Array:
    """Number each subject's cluster from 0; -1 for one that has none, and is not `needed`."""
    labels = subjects.labels
    if clusters is None:
        return np.arange(len(labels))
    values = outside.column(clusters, subjects, "clusters", required=needed is None)
    codes, distinct = pd.factorize(values.astype(object))
    warn_of_spellings(distinct, "clusters")
    lacking = (codes < 0) & (True if needed is None else needed)
    if lacking.any():
        raise ValueError(
            f"clusters has no value for {listing(labels[lacking])}. Give each a cluster, of its "
            "own if it is related to nobody."
        )
    if codes.max() < 1:
        raise ValueError("clusters puts every subject in one cluster; it needs several.")
    return codes


def of(clusters: Any, cohort: Cohort, needed: Array | None = None) -> Array:
    """As `read`, except that a person's rows stay together, and are a cluster by default."""
    visits = cohort.visits
    if visits is None or len(visits.people) == len(visits.person):
        return read(clusters, cohort.roster, needed)
    if clusters is None:
        return visits.person
    codes = read(clusters, cohort.roster, needed)
    order = np.argsort(visits.time, kind="stable")
    known = pd.Series(np.where(codes < 0, np.nan, codes)[order]).groupby(visits.person[order])
    first = known.first().fillna(-1).to_numpy(int)[visits.person]
    moved = (codes >= 0) & (first != codes)
    if moved.any():
        warn(
            f"clusters splits the rows of {listing(visits.people[np.unique(visits.person[moved])])}"
            ". Each person is kept whole, in the cluster of their first row.",
            DataWarning,
        )
    return np.where(first < 0, -1, np.unique(first[first >= 0]).searchsorted(first))


def resampled(codes: Array, rng: np.random.Generator) -> Array:
    """The rows of as many clusters as there are, drawn with replacement."""
    sizes = np.bincount(codes)
    order = np.argsort(codes, kind="stable")
    chosen = rng.integers(len(sizes), size=len(sizes))
    shift = np.cumsum(sizes)[chosen] - np.cumsum(sizes[chosen])
    rows: Array = order[np.arange(sizes[chosen].sum()) + np.repeat(shift, sizes[chosen])]
    return rows


def stratified(codes: Array, strata: Array, parts: int, rng: np.random.Generator) -> Array:
    """As `dealt`, but a cluster goes where its own strata have the least of their shares so far."""
    table = np.zeros((codes.max() + 1, strata.max() + 1))
    np.add.at(table, (codes, strata), 1)
    sizes = table.sum(axis=1)
    shares = table / table.sum(axis=0).clip(1)
    order = rng.permutation(len(sizes))
    part = np.empty(len(sizes), dtype=int)
    filled = np.zeros((parts, table.shape[1]))
    for cluster in order[np.argsort(-np.log2(sizes[order] + 1).astype(int), kind="stable")]:
        part[cluster] = np.lexsort(
            (filled.sum(axis=1), filled @ shares[cluster], filled.any(axis=1))
        )[0]
        filled[part[cluster]] += table[cluster]
    return part[codes]


def dealt(codes: Array, parts: int, rng: np.random.Generator) -> Array:
    """Each subject's part. Whole clusters, the largest first, go to the part that is smallest."""
    sizes = np.bincount(codes)
    filled = np.zeros(parts)
    order = rng.permutation(len(sizes))
    part = np.empty(len(sizes), dtype=int)
    # Only the order of magnitude counts, or every deal of unequal clusters would be the same.
    for cluster in order[np.argsort(-np.log2(sizes[order] + 1).astype(int), kind="stable")]:
        part[cluster] = filled.argmin()
        filled[part[cluster]] += sizes[cluster]
    return part[codes]
