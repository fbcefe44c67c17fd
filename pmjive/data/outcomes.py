"""`outcome=`: what kind it is, and its values as numbers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.covariates import levels_of
from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.reading import codes, dates, survival
from pmjive.data.reading.hints import misread_numbers
from pmjive.data.reading.survival import Survival
from pmjive.data.reading.tables import holds_numbers
from pmjive.data.subjects import follow_up, outside
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.matching import warn_of_spellings
from pmjive.support.messages import DataWarning, count, listing, warn
from pmjive.support.types import Array

#: Below this many members, a class is missing from one of five folds; events are judged alike.
FEW = 5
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
    #: Whether survival times are known to be in days, as durations and dates are; None if unknown.
    in_days: bool | None = None
    longest: float = 0.0  # of the survival times, as they were given; 0 if unknown


def read(given: Any, cohort: Cohort, study: StudyDesign | None) -> tuple[Cohort, Outcome | None]:
    if given is None:
        return cohort, None
    if isinstance(given, np.ndarray) and given.dtype.names:
        given = survival.from_records(given)
    if isinstance(given, Survival):
        values, outcome = _survival(given, cohort, study)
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
    if len(known) < FEW:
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
    values = cohort.need_outcome()
    table = pd.DataFrame(values)
    people = pd.Series(np.arange(len(table)) if cohort.visits is None else cohort.visits.person)
    if outcome.kind == "survival" and (events := people[table[1] > 0].nunique()) < FEW:
        yield f"Survival has only {count(events, 'event')}, so its risks are mere guesses."
    sizes = people.groupby(table[0]).nunique()
    if outcome.levels and len(rare := sizes.index[sizes < FEW]):
        yield (
            f"outcome has fewer than {FEW} members in the class "
            f"{listing(outcome.levels[int(i)] for i in rare)}. Little can be learnt of so few; "
            "consider merging them with another class."
        )
    if not cohort.lazy and (copies := _copies(cohort, values, outcome)):
        yield (
            f"The outcome is also {listing(copies)} among the blocks or the design, so it will be "
            "predicted from itself. Drop that column."
        )


def _column(given: Any, cohort: Cohort, title: str) -> pd.Series:
    """By row, with NaN where there is none."""
    advice = " For a time and an event, use pj.Survival(time, event)."
    return outside.column(given, cohort.roster, title, required=False, advice=advice)


def _plain(column: pd.Series) -> tuple[Array, Outcome]:
    if dates.is_native(column):
        raise ValueError(
            "outcome holds dates or durations; give a number, or pj.Survival(time, event)."
        )
    column = column.mask(
        column.astype(object).map(lambda x: isinstance(x, str) and not x.strip()).astype(bool)
    )
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    levels = levels_of(column)
    values = np.zeros((len(column), 2))
    if not categorical and holds_numbers(column) and len(levels) != 2:
        values[:, 0] = column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float)
        if np.isinf(values).any():
            raise ValueError("outcome has infinite values; replace them with NaN.")
        for finding in codes.findings(codes.in_columns(values[:, :1]), [column.name or "outcome"]):
            warn(f"outcome {finding}", DataWarning)
        return values, Outcome("number", (column.name,))
    ordered = categorical and column.cat.ordered and len(levels) > 2
    if len(levels) > max(column.count() / FEW, 8):
        fix = misread_numbers(column.astype(object)) or "Merge rare classes, or give numbers."
        raise ValueError(f"outcome has {len(levels)} classes for {column.count()} subjects. {fix}")
    warn_of_spellings(levels, "outcome")
    positions = pd.Index(levels, dtype=object, tupleize_cols=False).get_indexer(
        column.astype(object)
    )
    values[:, 0] = np.where(positions < 0, np.nan, positions)
    return values, Outcome("ordered" if ordered else "classes", (column.name,), levels)


def _survival(given: Survival, cohort: Cohort, study: StudyDesign | None) -> tuple[Array, Outcome]:
    time_column = _column(given.time, cohort, "Survival's time")
    if given.censored is None:
        status = _column(given.event, cohort, "Survival's event")
        event = survival.events(status)
    else:
        status = _column(given.censored, cohort, "Survival's censored")
        event = survival.events_of_censoring(status)
    if given.start is None:
        start = None
        time = survival.times(time_column)
    else:
        start, time = survival.intervals(
            _column(given.start, cohort, "Survival's start"), time_column
        )
    _warn_of_codes(time_column, time, cohort)
    in_days = dates.is_native(time_column)

    from_first_visit = False
    if study is not None and study.repeated:
        if in_days and study.time_format is not None and not study.in_days:
            warn(
                "Survival's time is read in days, and time= holds plain numbers. If their unit is "
                "not days, convert one of the two, as with duration / pd.Timedelta(days=365.25).",
                DataWarning,
            )
        in_days |= study.in_days
        rows = follow_up.FollowUp(time, event, cohort.need_visits(), study.in_days)
        rows, from_first_visit = follow_up.on_one_clock(rows, start, given.origin)
        longest = np.nanmax(rows.time, initial=0)
        values = _whole_pairs(rows.time, rows.event, cohort)
        if from_first_visit:
            rows = rows._replace(time=values[:, 0])
            values[:, 0] = follow_up.time_left(rows, ~np.isnan(time), cohort.subjects)
            values[np.isnan(values[:, 0])] = np.nan
    elif given.origin is not None:
        raise ValueError("Survival's origin is for repeated visits; give person=, or leave it out.")
    else:
        values = _whole_pairs(time if start is None else time - start, event, cohort)
        longest = np.nanmax(values[:, 0], initial=0)
    outcome = Outcome(
        "survival",
        (time_column.name, status.name),
        from_first_visit=from_first_visit,
        in_days=in_days,
        longest=float(longest),
    )
    return values, outcome


def _warn_of_codes(column: pd.Series, time: Array, cohort: Cohort) -> None:
    """A time that all of a person's rows repeat is one value."""
    if dates.is_native(column) and not dates.holds_durations(column):
        dates.warn_of_placeholders(time, "Survival's time", "replace it with NaT")
        return
    if cohort.visits is not None:
        time = np.unique(np.c_[cohort.visits.person, time], axis=0)[:, 1]
    for finding in codes.findings(codes.in_times(time), [column.name or "time"]):
        warn(f"Survival {finding}", DataWarning)


def _whole_pairs(time: Array, event: Array, cohort: Cohort) -> Array:
    """(row, 2), with both unknown where either is."""
    values = np.column_stack([time, event])
    half = np.isnan(values).sum(axis=1) == 1
    if half.any():
        warn(
            f"Survival has only one of time and event for {listing(cohort.subjects[half])}. They "
            "are taken to have no outcome.",
            DataWarning,
        )
        values[half] = np.nan
    return values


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
    if some.predictors is not None:
        labels += ["a predictor"] * some.predictors.shape[1]
        table = np.hstack([table, some.predictors])
    seen = ~np.isnan(table)
    copied = np.zeros(len(labels), dtype=bool)
    n = seen.sum(axis=0).clip(1)
    x = np.nan_to_num(table)
    x = (x - x.sum(axis=0) / n) * seen
    for y in (y - y.mean() for y in values[rows].T):
        spread = np.square(x).sum(axis=0) * (y**2 @ seen - (y @ seen) ** 2 / n)
        copied |= ((y @ x) ** 2 > _COPY**2 * spread) & (spread > 1e-20) & (n > len(rows) / 2)
    if len(outcome.levels) > 2:  # whose codes may be in any order
        members = values[rows, :1] == np.arange(len(outcome.levels))
        between = (np.square(members.T @ x) / (members.T @ (seen * 1.0)).clip(1)).sum(axis=0)
        copied |= (between > _COPY**2 * np.square(x).sum(axis=0) + 1e-20) & (n > len(rows) / 2)
    return list(dict.fromkeys(label for label, flag in zip(labels, copied, strict=True) if flag))
