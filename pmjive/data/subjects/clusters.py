"""Subjects that are not independent: one person's visits, twins, the people of one site."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.subjects.matching import Roster
from pmjive.data.subjects.outside import as_pandas, rows_for_all, rows_for_some
from pmjive.support.messages import count, listing, quote
from pmjive.support.types import Array


def read(clusters: Any, subjects: Roster, needed: Array | None = None) -> Array:
    """Number each subject's cluster from 0; -1 for one that has none, and is not `needed`."""
    labels, clusters = subjects.labels, as_pandas(clusters)
    if clusters is None:
        return np.arange(len(labels))
    if isinstance(clusters, dict):
        clusters = pd.Series(clusters)
    if isinstance(clusters, pd.Series | pd.DataFrame):
        rows = rows_for_all if needed is None else rows_for_some
        frame = rows(clusters, subjects, "clusters")
        if frame.shape[1] != 1:
            raise ValueError(f"clusters must be one column; got {listing(frame.columns)}.")
        values = frame.iloc[:, 0].astype(object).reindex(labels)
    elif isinstance(clusters, Hashable) and not isinstance(clusters, tuple):
        values = pd.Series(_level(clusters, labels), dtype=object)
    elif len(clusters) == len(labels):
        values = pd.Series(list(clusters), dtype=object)
    else:
        raise ValueError(
            f"clusters has {len(clusters)} entries for {count(len(labels), 'subject')}; give a "
            "Series indexed by subject."
        )
    codes = pd.factorize(values)[0]
    if (lacking := (codes < 0) & (True if needed is None else needed)).any():
        raise ValueError(
            f"clusters has no value for {listing(labels[lacking])}. Give each a cluster, of its "
            "own if it is related to nobody."
        )
    if codes.max() < 1:
        raise ValueError("clusters puts every subject in one cluster; it needs several.")
    return codes


def resampled(codes: Array, rng: np.random.Generator) -> Array:
    """The rows of as many clusters as there are, drawn with replacement."""
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    chosen = rng.integers(len(sizes), size=len(sizes))
    shift = np.cumsum(sizes)[chosen] - np.cumsum(sizes[chosen])
    rows: Array = order[np.arange(sizes[chosen].sum()) + np.repeat(shift, sizes[chosen])]
    return rows


def dealt(codes: Array, parts: int, rng: np.random.Generator) -> Array:
    """Each subject's part. Whole clusters, the largest first, go to the part that is smallest."""
    sizes, filled = np.bincount(codes), np.zeros(parts)
    order, part = rng.permutation(len(sizes)), np.empty(len(sizes), dtype=int)
    # Only the order of magnitude counts, or every deal of unequal clusters would be the same.
    for cluster in order[np.argsort(-np.log2(sizes[order] + 1).astype(int), kind="stable")]:
        part[cluster] = filled.argmin()
        filled[part[cluster]] += sizes[cluster]
    return part[codes]


def _level(name: Any, labels: pd.Index) -> list[Any]:
    if not isinstance(labels[0], tuple):
        raise ValueError(
            f"clusters={quote(name)} would name a level of a MultiIndex, and the subjects have a "
            "plain index. Give a Series by subject, such as table['family']."
        )
    names = list(labels.name) if isinstance(labels.name, tuple) else []
    if name not in names and name not in range(len(labels[0])):
        raise ValueError(
            f"The subjects' index has no level {quote(name)}; it has "
            f"{listing(names or range(len(labels[0])))}."
        )
    return [label[names.index(name) if name in names else name] for label in labels]
