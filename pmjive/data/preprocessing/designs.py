"""Read `person=`, `time=` and `site=`, for a model and for new rows."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.confounding import OWN_VARIANCE
from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.preprocessing.trends import Trend
from pmjive.data.reading import dates, visit_times
from pmjive.data.subjects import visits as reading
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.data.subjects.matching import Roster, near_misses, warn_of_spellings
from pmjive.data.subjects.visits import Visits
from pmjive.support import memory
from pmjive.support.messages import DataWarning, count, warn
from pmjive.support.types import Array

# A feature is constant within people if chance would have made this many of its values differ.
# None then does by chance once in 20 times.
_EXPECTED_CHANGES = 3


def learn(
    cohort: Cohort, subjects: Roster, given: Mapping[str, Any]
) -> tuple[Cohort, StudyDesign | None]:
    """`given` has the three arguments by name, and `subjects` has the people already."""
    if all(x is None for x in given.values()):
        return cohort, None
    if given["time"] is not None and given["person"] is None:
        raise ValueError(
            "time= needs person=, to know whose visits the rows are. If each row is another "
            "person, give the time as a covariate."
        )
    cohort = _with_whole_people(cohort, subjects)
    form = first_year = None
    times = np.zeros(cohort.shape[0])
    if given["time"] is not None:
        column = reading.column(given["time"], subjects, "time")
        form = visit_times.format_of(column)
        first_year = dates.first_year(column, form, "time")
        times = visit_times.read(column, form, first_year)
        visit_times.warn_of_codes(times, form)
    measured = _measured(cohort)
    visits = _visits(subjects, times, given["site"], measured)
    if len(visits.people) < 3:
        raise ValueError(
            f"person= has {count(len(visits.people), 'label')}, too few to learn how "
            "people differ. Give the label of each row's person."
        )
    elapsed = visits.elapsed[measured]
    time = visits.time[measured]
    spans = pd.Series(elapsed).groupby(visits.person[measured]).max()
    follow_up = np.nan_to_num([elapsed.mean(), elapsed.std(), spans[spans > 0].median()])
    staggered = follow_up[1] and np.corrcoef(time, elapsed)[0, 1] ** 2 < 1 - OWN_VARIANCE
    study = StudyDesign(
        repeated=subjects.person is not None,
        time_format=form,
        sites=visits.sites,
        trend=Trend.of(time),
        course=Trend.of(elapsed * staggered),
        follow_up=follow_up,
        constant=_constant(cohort, visits),
        first_year=first_year,
        baseline=_baseline(visits),
    )
    return replace(cohort, visits=visits), study


def check_given(study: StudyDesign | None, given: Mapping[str, Any]) -> None:
    """New rows without `person=` are each another person, if the study had no times."""
    wanted = study.arguments if study else []
    extra = [f"{x}=" for x in given if given[x] is not None and x not in wanted]
    if extra:
        raise ValueError(f"The model was made without {' or '.join(extra)}; leave that out.")
    absent = [x for x in wanted if given.get(x) is None and (x != "person" or "time" in wanted)]
    if absent:
        raise ValueError(
            f"The model was made with {', '.join(f'{x}=' for x in wanted)}; pass these rows' "
            f"values as {' and '.join(f'{x}=' for x in absent)}."
        )


def for_new(
    cohort: Cohort, subjects: Roster, study: StudyDesign | None, given: Mapping[str, Any]
) -> Cohort:
    """With the visits of new rows, whose arguments have passed `check_given`."""
    if study is None:
        return cohort
    cohort = _with_whole_people(cohort, subjects)
    times = np.zeros(cohort.shape[0])
    if study.time_format is not None:
        times = study.read_times(reading.column(given["time"], subjects, "time"))
    visits = _visits(subjects, times, given.get("site"), _measured(cohort), study.sites)
    reason = near_misses(study.sites, visits.sites[len(study.sites) :])[1]
    if reason:
        warn(f"Some sites are taken for new ones, but {reason}", DataWarning)
    return replace(cohort, visits=visits)


def _visits(
    subjects: Roster, time: Array, sites_given: Any, measured: Array, known: pd.Index | None = None
) -> Visits:
    n = len(measured)
    person = np.arange(n)
    people = pd.Index([None] * n)
    site = np.zeros(n, dtype=int)
    sites = pd.Index([], dtype=object)
    if subjects.person is not None:
        person, people = reading.numbered(subjects.person)
        people = people.rename(subjects.person.name)
        warn_of_spellings(people, "person")
    if sites_given is not None:
        site, sites = reading.numbered(reading.column(sites_given, subjects, "site"), known)
        warn_of_spellings(sites[0 if known is None else len(known) :], "site")
    times = pd.Series(time)
    first_measured = times.where(measured).groupby(person).transform("min")
    start = first_measured.fillna(times.groupby(person).transform("min"))
    return Visits(person, time, start.to_numpy(), site, people, sites)


def _baseline(visits: Visits) -> float | None:
    starts = pd.Series(visits.start).groupby(visits.person).first()
    shares = starts.value_counts(normalize=True)
    return float(shares.index[0]) if shares.iloc[0] > 0.5 else None


def _with_whole_people(cohort: Cohort, subjects: Roster) -> Cohort:
    """A person's rows may lie in any chunks of a lazy block, so those are read into memory."""
    if subjects.person is None or not cohort.lazy:
        return cohort
    memory.require(
        3 * cohort.shape[0] * cohort.shape[1],
        "With person=, the blocks are held in memory, which",
        "Keep fewer features, or a sample of whole people.",
    )
    return cohort.in_memory()


def _measured(cohort: Cohort) -> Array:
    """(row): whether it has any value."""
    return np.concatenate(cohort.total(_any_value))


def _any_value(chunk: Chunk) -> list[Array]:
    return [np.any(np.isfinite(chunk.values), axis=1)]


def _constant(cohort: Cohort, visits: Visits) -> Array:
    if not visits.labelled:
        return np.zeros(cohort.shape[1], dtype=bool)
    table = pd.DataFrame(cohort.whole().values)
    groups = table.groupby(visits.person)
    repeats = (groups.count() - 1).clip(lower=0).sum()
    unchanged = ~(groups.max() > groups.min()).any()
    unusual = 1 - (table == groups.first().median()).sum() / table.count().clip(lower=1)
    return np.asarray(unchanged & (repeats * unusual > _EXPECTED_CHANGES))
