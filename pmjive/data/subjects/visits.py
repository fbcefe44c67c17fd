"""Whose each row is, when it was measured and where: `person=`, `time=` and `site=`."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.reading import dates
from pmjive.data.reading.hints import misread_numbers
from pmjive.data.reading.tables import holds_numbers, plain_index
from pmjive.data.subjects.matching import Roster
from pmjive.data.subjects.outside import as_pandas, rows_for_all
from pmjive.support.messages import count, listing, quote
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

    def as_people(self, rows: Array, person: Array, people: pd.Index) -> "Visits":
        """Some rows, as the visits of these people."""
        return Visits(
            person, self.time[rows], self.start[rows], self.site[rows], people, self.sites
        )

    def taken(self, rows: Array) -> "Visits":
        """Where `rows` repeats a person, as a resample does, each copy is a person of its own."""
        copy = pd.Series(rows).groupby(rows).cumcount().to_numpy()
        keys, person = np.unique(copy * len(self.people) + self.person[rows], return_inverse=True)
        people = self.people[keys % len(self.people)]
        return self.as_people(rows, person, people)

    def by_person(self) -> Iterator[Array]:
        """For each number of visits, the rows (person, visit) of those who have it, by time."""
        order, sizes = np.lexsort((self.time, self.person)), np.bincount(self.person)
        for size in np.unique(sizes[sizes > 0]):
            yield order[sizes[self.person[order]] == size].reshape(-1, size)


def column(given: Any, subjects: Roster, title: str) -> pd.Series:
    """A value for each row, from a Series, an array, or the name of a level of the index."""
    labels, given = subjects.labels, as_pandas(given)
    if isinstance(given, dict):
        given = pd.Series(given)
    if isinstance(given, pd.Series | pd.DataFrame):
        frame = rows_for_all(given, subjects, title)
        if frame.shape[1] != 1:
            raise ValueError(f"{title} must be one column; got {listing(frame.columns)}.")
        values = frame.iloc[:, 0]
    elif isinstance(given, Hashable) and not isinstance(given, tuple | range):
        values = pd.Series(level(given, labels, title))
    elif np.ndim(given) == 1 and len(given) == len(labels):
        values = pd.Series(given)
    else:
        raise ValueError(
            f"{title} has the shape {np.shape(given)} for {count(len(labels), 'row')}; give one "
            "value for each row, as a Series with the blocks' index."
        )
    blank = values.astype(object).map(lambda x: isinstance(x, str) and not x.strip())
    if (lacking := (values.isna() | blank.astype(bool)).to_numpy()).any():
        raise ValueError(
            f"{title} is missing for {count(int(lacking.sum()), 'row')}: "
            f"{listing(labels[lacking])}. {_IF_MISSING[title]}"
        )
    return values.set_axis(labels)


def level(name: Any, labels: pd.Index, title: str) -> list[Any]:
    """The values of one level of a MultiIndex, whose labels are tuples here."""
    if not isinstance(labels[0], tuple):
        raise ValueError(
            f"{title}={quote(name)} would name a level of a MultiIndex, and the subjects have a "
            "plain index. Give a Series by subject, such as a column of your table."
        )
    names = list(labels.name) if isinstance(labels.name, tuple) else []
    if name not in names and name not in range(len(labels[0])):
        raise ValueError(
            f"The subjects' index has no level {quote(name)}; it has "
            f"{listing(names or range(len(labels[0])))}."
        )
    return [label[names.index(name) if name in names else name] for label in labels]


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


def time_format(values: pd.Series) -> str:
    """ "number", "duration", or the format of dates."""
    if dates.is_native(values):
        durations = pd.Series(values.tolist()).dtype.kind == "m"
        return "duration" if durations else dates.NATIVE
    if holds_numbers(values.astype(object)):
        return "number"
    if len(forms := dates.readings(values.astype(object))) == 1:
        return forms[0]
    fix = misread_numbers(values.astype(object)) or (
        "Their day and month could be either way round; convert them with pandas.to_datetime and "
        "its format=."
        if forms
        else "Map names of visits to their times, as in visit.map({'baseline': 0, 'm06': 0.5})."
    )
    raise ValueError(
        f"time must hold numbers, dates or durations, and has {quote(values.iloc[0])}. {fix}"
    )


def times(values: pd.Series, form: str) -> Array:
    """As numbers, which must be of the kind that `form` says."""
    kinds = {"number": "numbers", "duration": "durations"}
    text = not dates.is_native(values) and not holds_numbers(values.astype(object))
    found = form if text and form not in (*kinds, dates.NATIVE) else time_format(values)
    if (given := kinds.get(found, "dates")) != (wanted := kinds.get(form, "dates")):
        raise ValueError(f"The fit's times were {wanted}, and these are {given}; give {wanted}.")
    numbers = values.astype(object) if found == "number" else dates.days(values, found)
    read: Array = numbers.to_numpy(dtype=float)
    if not np.isfinite(read).all():
        raise ValueError(
            f"time holds {listing(values[~np.isfinite(read)])}, which is no finite time like the "
            "others; correct it."
        )
    return read
