"""Whose each row is, when it was measured and where: `person=`, `time=` and `site=`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.reading.tables import plain_index
from pmjive.data.subjects import outside
from pmjive.data.subjects.matching import Roster
from pmjive.support.messages import count, listing
from pmjive.support.types import Array

ARGUMENTS = ("person", "time", "site")
_IF_MISSING = {
    "person": "Give each a person, a new one if it belongs to nobody else.",
    "time": "Give each its time, if only the planned one, or drop those rows.",
    "site": "Give each a site, such as 'unknown'.",
}


@dataclass(frozen=True, eq=False)
class Visits:
    """Without `person=` each row is a person; without `time=` or `site=` those are all 0."""

    person: Array  # (row): positions in `people`
    time: Array  # (row): dates and durations are in days
    start: Array  # (row): when its person was first measured
    site: Array  # (row): positions in `sites`
    people: pd.Index
    sites: pd.Index  # empty without `site=`

    @property
    def elapsed(self) -> Array:
        elapsed: Array = self.time - self.start
        return elapsed

    @property
    def labelled(self) -> bool:
        """Whether `person=` was given."""
        return not self.people.hasnans

    @property
    def person_labels(self) -> pd.Series | None:
        """By row; None without `person=`."""
        if not self.labelled:
            return None
        return pd.Series(self.people[self.person], name=self.people.name)

    def as_people(self, rows: Array | slice, person: Array, people: pd.Index) -> "Visits":
        """Some rows, as the visits of these people."""
        return Visits(
            person, self.time[rows], self.start[rows], self.site[rows], people, self.sites
        )

    def sites_alone(self) -> "Visits":
        """The same rows at the same sites, each as another person."""
        n_rows = len(self.site)
        times = np.zeros(n_rows)
        people = pd.Index([None] * n_rows)
        return Visits(np.arange(n_rows), times, times, self.site, people, self.sites)

    def taken(self, rows: Array) -> "Visits":
        """Where `rows` repeats a person, as a resample does, each copy is a person of its own."""
        copy = pd.Series(rows).groupby(rows).cumcount().to_numpy()
        keys, person = np.unique(copy * len(self.people) + self.person[rows], return_inverse=True)
        people = self.people[keys % len(self.people)]
        return self.as_people(rows, person, people)

    def by_person(self) -> Iterator[Array]:
        """For each number of visits, the rows (person, visit) of those who have it, by time."""
        order = np.lexsort((self.time, self.person))
        sizes = np.bincount(self.person)
        for size in np.unique(sizes[sizes > 0]):
            yield order[sizes[self.person[order]] == size].reshape(-1, size)


def column(given: Any, subjects: Roster, title: str) -> pd.Series:
    """One of the three arguments, which every row needs."""
    values = outside.column(given, subjects, title, required=True)
    blank = values.astype(object).map(lambda x: isinstance(x, str) and not x.strip())
    lacking = (values.isna() | blank.astype(bool)).to_numpy()
    if lacking.any():
        raise ValueError(
            f"{title} is missing for {count(int(lacking.sum()), 'row')}: "
            f"{listing(values.index[lacking])}. {_IF_MISSING[title]}"
        )
    return values


def numbered(values: pd.Series, known: pd.Index | None = None) -> tuple[Array, pd.Index]:
    """Each value's position among the `known` labels, and after them the others, sorted."""
    labels = plain_index(values.astype(object).tolist())
    known = labels[:0] if known is None else known
    others = labels.unique()[~labels.unique().isin(known)]
    if others.inferred_type.startswith("mixed"):
        others = others[np.argsort(others.map(str), kind="stable")]
    else:
        others = others.sort_values()
    every = plain_index([*known, *others])
    return every.get_indexer(labels), every
