"""`outcome=`: what kind it is, and its values as numbers."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.covariates import levels_of
from pmjive.data.reading import codes, dates, survival
from pmjive.data.reading.hints import misread_numbers
from pmjive.data.reading.survival import Survival
from pmjive.data.reading.tables import holds_numbers, plain_index
from pmjive.data.subjects import visits as reading
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.outside import as_pandas, rows_for_some
from pmjive.support.messages import DataWarning, count, listing, quote, warn
from pmjive.support.types import Array

# Below this many members, a class is missing from one of five folds; events are judged alike.
_FEW = 5
# A feature that correlates with the outcome beyond this is taken for a copy of it.
_COPY = 0.9999


@dataclass(frozen=True)
class Outcome:
    """A cohort's `outcome` has two columns: the number, the level's position or the survival time;
    and whether the event was seen. A survival time there runs from the row's own visit.
    """

    kind: str  # "number", "classes", "ordered" or "survival"
    names: tuple[Any, ...]  # of the user's columns
    levels: tuple[Any, ...] = ()
    #: Whether survival times were given from each person's first visit, and not from each row's.
    from_first_visit: bool = False
    of_person: bool = False  # whether it is the same in all of a person's rows


def read(given: Any, cohort: Cohort) -> tuple[Cohort, Outcome | None]:
    if given is None:
        return cohort, None
    if isinstance(given, Survival):
        values, outcome = _survival(given, cohort)
    else:
        values, outcome = _plain(_column(given, cohort, "outcome"))
    if cohort.visits is not None:
        groups = pd.Series(values[:, 0]).groupby(cohort.visits.person)
        same = outcome.from_first_visit or groups.nunique().max() == 1
        outcome = replace(outcome, of_person=bool(same and groups.count().max() > 1))
    return replace(cohort, outcome=values), outcome


def check(cohort: Cohort, outcome: Outcome) -> None:
    """For all of the subjects, and for each part that is fitted."""
    values = cohort.need_outcome()
    known = values[~np.isnan(values[:, 0])]
    if len(known) < _FEW:
        raise ValueError(
            f"outcome is known for {count(len(known), 'subject')}, too few to learn from."
        )
    if outcome.kind == "survival" and not (known[:, 1].any() and known[:, 0].any()):
        raise ValueError(
            "Survival has no events, or no time at risk, so there is nothing to learn. Check that "
            "event is true where the event was seen."
        )
    if outcome.kind != "survival" and not np.ptp(known[:, 0]):
        raise ValueError("outcome has one value for everyone, so there is nothing to predict.")


def cautions(cohort: Cohort, outcome: Outcome) -> Iterator[str]:
    table = pd.DataFrame(values := cohort.need_outcome())
    people = pd.Series(np.arange(len(table)) if cohort.visits is None else cohort.visits.person)
    if outcome.kind == "survival" and (events := people[table[1] > 0].nunique()) < _FEW:
        yield f"Survival has only {count(events, 'event')}, so its risks are mere guesses."
    sizes = people.groupby(table[0]).nunique()
    if outcome.levels and len(rare := sizes.index[sizes < _FEW]):
        yield (
            f"outcome has fewer than {_FEW} members in the class "
            f"{listing(outcome.levels[int(i)] for i in rare)}. Little can be learnt of so few; "
            "consider merging them with another class."
        )
    if not cohort.lazy and (copies := _copies(cohort, values, outcome)):
        yield (
            f"The outcome is also {listing(copies)} among the blocks or covariates, so it will be "
            "predicted from itself. Drop that column."
        )


def _column(given: Any, cohort: Cohort, title: str) -> pd.Series:
    """By row, with NaN where there is none. It may also be indexed by person."""
    given, visits = as_pandas(given), cohort.visits
    given = pd.Series(given) if isinstance(given, dict) else given
    if isinstance(given, pd.DataFrame):
        if given.shape[1] != 1:
            raise ValueError(
                f"{title} must be one column; got {listing(given.columns)}. For a time and an "
                "event, use pj.Survival(time, event)."
            )
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series):
        labels = plain_index(given.index)
        if visits is not None and len(visits.people) < cohort.shape[0] and labels.is_unique:
            by_row, by_person = (labels.isin(x).sum() for x in (cohort.subjects, visits.people))
            if by_person > by_row or by_person == len(labels) == len(visits.people):
                return (
                    given.set_axis(labels)
                    .reindex(visits.people[visits.person])
                    .set_axis(cohort.subjects)
                )
        found = rows_for_some(given, cohort.roster, title).iloc[:, 0]
        return found.reindex(cohort.subjects).rename(given.name)
    if isinstance(given, Hashable) and not isinstance(given, tuple | range):
        return pd.Series(reading.level(given, cohort.subjects, title), cohort.subjects, name=given)
    if np.shape(given) != (cohort.shape[0],):
        raise ValueError(
            f"{title} has the shape {np.shape(given)} for {count(cohort.shape[0], 'row')}. "
            "Give one value for each; for a time and an event, use pj.Survival(time, event)."
        )
    return pd.Series(given, cohort.subjects)


def _plain(column: pd.Series) -> tuple[Array, Outcome]:
    if dates.is_native(column):
        raise ValueError(
            "outcome holds dates or durations; give a number, or pj.Survival(time, event)."
        )
    column = column.mask(
        column.astype(object).map(lambda x: isinstance(x, str) and not x.strip()).astype(bool)
    )
    categorical, levels = isinstance(column.dtype, pd.CategoricalDtype), levels_of(column)
    values = np.zeros((len(column), 2))
    if not categorical and holds_numbers(column) and len(levels) != 2:
        values[:, 0] = column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float)
        if np.isinf(values).any():
            raise ValueError("outcome has infinite values; replace them with NaN.")
        for finding in codes.findings(codes.in_columns(values[:, :1]), [column.name or "outcome"]):
            warn(f"outcome {finding}", DataWarning)
        return values, Outcome("number", (column.name,))
    ordered = categorical and column.cat.ordered and len(levels) > 2
    if len(levels) > max(column.count() / _FEW, 8):
        fix = misread_numbers(column.astype(object)) or "Merge rare classes, or give numbers."
        raise ValueError(f"outcome has {len(levels)} classes for {column.count()} subjects. {fix}")
    found = pd.Index(levels, dtype=object, tupleize_cols=False).get_indexer(column.astype(object))
    values[:, 0] = np.where(found < 0, np.nan, found)
    return values, Outcome("ordered" if ordered else "classes", (column.name,), levels)


def _survival(given: Survival, cohort: Cohort) -> tuple[Array, Outcome]:
    time, event = (_column(getattr(given, x), cohort, f"Survival's {x}") for x in ("time", "event"))
    values, visits = np.c_[survival.times(time), survival.events(event)], cohort.visits
    if (half := np.isnan(values).sum(axis=1) == 1).any():
        warn(
            f"Survival has only one of time and event for {listing(cohort.subjects[half])}. They "
            "are taken to have no outcome.",
            DataWarning,
        )
        values[half] = np.nan
    outcome = Outcome("survival", (time.name, event.name))
    if visits is None or (pd.Series(values[:, 0]).groupby(visits.person).nunique() > 1).any():
        return values, outcome
    elapsed = visits.elapsed
    if (late := values[:, 0] < elapsed * (1 - 1e-9)).any():
        warn(
            f"{count(int(late.sum()), 'visit')} came after the person's survival time had ended, "
            f"such as {quote(cohort.subjects[late][0])}, and teach nothing about it. Check that "
            "the two times have one unit, and that survival runs from the first visit.",
            DataWarning,
        )
    values[:, 0] = (values[:, 0] - elapsed).clip(0)
    values[late] = np.nan
    return values, replace(outcome, from_first_visit=True)


def _copies(cohort: Cohort, values: Array, outcome: Outcome) -> list[str]:
    """Judged on the first 2,000 rows that have an outcome."""
    rows = np.flatnonzero(~np.isnan(values[:, 0]))[:2000]
    some = cohort.taken(rows)
    labels = [
        f"{name}: {x}"
        for name, features in zip(cohort.names, cohort.features, strict=True)
        for x in features
    ]
    labels += ["a covariate"] * (some.design.shape[1] - 1)
    table = np.hstack([some.whole().values, some.design[:, 1:]])
    seen, copied = ~np.isnan(table), np.zeros(len(labels), dtype=bool)
    n, x = seen.sum(axis=0).clip(1), np.nan_to_num(table)
    x = (x - x.sum(axis=0) / n) * seen
    for y in (y - y.mean() for y in values[rows].T):
        spread = np.square(x).sum(axis=0) * (y**2 @ seen - (y @ seen) ** 2 / n)
        copied |= ((y @ x) ** 2 > _COPY**2 * spread) & (spread > 1e-20) & (n > len(rows) / 2)
    if len(outcome.levels) > 2:  # whose codes may be in any order
        members = values[rows, :1] == np.arange(len(outcome.levels))
        between = (np.square(members.T @ x) / (members.T @ (seen * 1.0)).clip(1)).sum(axis=0)
        copied |= (between > _COPY**2 * np.square(x).sum(axis=0) + 1e-20) & (n > len(rows) / 2)
    return [label for label, flag in zip(labels, copied, strict=True) if flag]
