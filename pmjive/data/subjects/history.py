"""Rows to be predicted, joined to the fitted visits of the same people."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.limits import Limits
from pmjive.data.subjects.matching import near_misses, with_levels_of
from pmjive.data.subjects.visits import Visits
from pmjive.support.messages import DataWarning, warn
from pmjive.support.types import Array

#: A covariate runs with time if time makes this share of its change within people. An age in whole
#: years still does, at yearly visits.
RUNS_WITH_TIME = 0.8
# The number of repeats times an R² is chi-squared under chance, and exceeds this once in 1,000.
_BEYOND_CHANCE = 11


def with_history(new: Cohort, fitted: Cohort | None) -> Cohort:
    """The `new` rows, and after them the `fitted` rows of their people that they do not repeat.

    A row repeats one of the same person with the same time. Without times it repeats one with the
    same label, or if there are no labels either, with the same values.
    """
    if fitted is None or not new.repeated:
        return new
    ours = new.need_visits()
    theirs = fitted.need_visits()
    reason = near_misses(theirs.people, ours.people)[1]
    if reason:
        warn(f"Some people are taken for new ones, but {reason}", DataWarning)
    person = ours.people.get_indexer(theirs.people)[theirs.person]
    if not (person >= 0).any():
        return new
    old = pd.DataFrame({"person": person, "time": theirs.time, "old": range(len(person))})
    rows = pd.DataFrame({"person": ours.person, "time": ours.time, "new": range(len(ours.time))})
    pairs = old.merge(rows)
    if not (theirs.time.any() or ours.time.any()):
        if new.labelled and fitted.labelled:
            labels = with_levels_of(fitted.subjects, new.subjects)
            pairs = pairs[fitted.subjects[pairs["old"]] == labels[pairs["new"]]]
        else:
            gaps = fitted.whole().values[pairs["old"]] - new.whole().values[pairs["new"]]
            pairs = pairs[~np.nan_to_num(gaps).any(axis=1) & ~np.isnan(gaps).all(axis=1)]
    kept = np.setdiff1d(np.flatnonzero(person >= 0), pairs["old"])
    # A person's follow-up starts at the first visit, whether or not that is used here.
    start = pd.Series(theirs.start).groupby(person).min().reindex(ours.person).to_numpy()
    measured = (
        pd.Series(~np.isnan(new.whole().values).all(axis=1)).groupby(ours.person).transform("any")
    )
    start = np.where(
        np.isnan(start), ours.start, np.where(measured, np.minimum(start, ours.start), start)
    )
    new = replace(new, visits=replace(ours, start=start))
    if not len(kept):
        return new
    earlier = theirs.as_people(kept, person[kept], ours.people)
    earlier = replace(
        earlier, start=pd.Series(start).groupby(ours.person).min().to_numpy()[earlier.person]
    )
    return stacked(new, replace(fitted.taken(kept), visits=earlier))


def with_future(fitted: Cohort, times: list[float], predictors: Array | None = None) -> Cohort:
    """For each person a row without data at each of the times, and after those the fitted rows.

    The new rows have the site of the person's last visit, and typical exposures. They have its
    covariates and predictors too, except that those which run with time, as age does, run on.
    Any `predictors` that are given, by person, take the place of those.
    """
    visits = fitted.need_visits()
    last = pd.Series(visits.time).groupby(visits.person).idxmax().to_numpy()
    rows = np.repeat(last, len(times))
    future = replace(
        visits.as_people(rows, visits.person[rows], visits.people), time=np.tile(times, len(last))
    )
    ahead = future.time - visits.time[rows]

    def carried_on(terms: Array) -> Array:
        rates, shares = change_with_time(terms, visits)
        return np.asarray(terms[rows] + np.outer(ahead, rates * (shares > RUNS_WITH_TIME)))

    if predictors is not None:
        predictors = predictors[future.person]
    elif fitted.predictors is not None:
        predictors = carried_on(fitted.predictors)
    empty = replace(
        fitted.only([]).taken(rows),
        design=carried_on(fitted.design),
        predictors=predictors,
        visits=future,
        offsets=None,
    )
    return stacked(empty, fitted)


def with_a_further_visit(cohort: Cohort) -> Cohort:
    """After its rows, for each person one without data that is otherwise like the last."""
    visits = cohort.need_visits()
    last = pd.Series(visits.time).groupby(visits.person).idxmax().to_numpy()
    further = visits.as_people(last, visits.person[last], visits.people)
    return stacked(cohort, replace(cohort.only([]).taken(last), visits=further))


def up_to_each_row(cohort: Cohort, blank: bool) -> tuple[Cohort, Array]:
    """Copy the visits so that each row is seen without later ones. Also returns where it then is.

    Row i becomes the last visit of person i, whose other visits are copies of the earlier ones.
    With `blank`, the row is also copied, and its place is taken by a visit without data.
    """
    n_rows = cohort.shape[0]
    own = np.arange(n_rows)
    if not cohort.repeated:
        return cohort, own
    copies, places = _copied(cohort, _pairs(cohort).query("time_y <= time_x"))
    if not blank:
        return copies, places
    visits = cohort.need_visits().as_people(own, own, pd.RangeIndex(n_rows))
    return stacked(replace(cohort.only([]), visits=visits), copies), own


def with_nearest_visits(cohort: Cohort, most: int) -> tuple[Cohort, Array]:
    """As `up_to_each_row`, but with the `most` other visits that are nearest in time."""
    if not cohort.repeated:
        return cohort, np.arange(cohort.shape[0])
    pairs = _pairs(cohort)
    gap = (pairs["time_x"] - pairs["time_y"]).abs().mask(pairs["row_x"] == pairs["row_y"], -1)
    return _copied(cohort, pairs[gap.groupby(pairs["row_x"]).rank(method="first") <= most + 1])


def _pairs(cohort: Cohort) -> pd.DataFrame:
    """Each row x with each row y of its person, in order."""
    visits = cohort.need_visits()
    own = np.arange(cohort.shape[0])
    rows = pd.DataFrame({"person": visits.person, "time": visits.time, "row": own})
    return rows.merge(rows, on="person").sort_values(["row_x", "row_y"])


def _copied(cohort: Cohort, pairs: pd.DataFrame) -> tuple[Cohort, Array]:
    """A person for each row x, whose visits are its rows y; and the place of x among those."""
    person = pairs["row_x"].to_numpy()
    members = pairs["row_y"].to_numpy()
    visits = cohort.need_visits().as_people(members, person, pd.RangeIndex(cohort.shape[0]))
    return replace(cohort.taken(members), visits=visits), np.flatnonzero(person == members)


def change_with_time(design: Array, visits: Visits) -> tuple[Array, Array]:
    """For each term of a `design`, its regression on time within people: the slope and the R².

    The R² is 0 for a term with two values, which cannot run on, and where chance could explain it.
    """
    table = pd.DataFrame(np.column_stack([visits.time, design]))
    within = (table - table.groupby(visits.person).transform("mean")).to_numpy()
    time = within[:, 0]
    terms = within[:, 1:]
    squares = np.square(terms).sum(axis=0)
    varies = squares > 1e-12 * np.square(design).sum(axis=0)
    varies &= table.nunique().to_numpy()[1:] > 2
    if not time.any():
        return np.zeros(len(varies)), np.zeros(len(varies))
    rates = time @ terms / (time @ time)
    shares = rates**2 * (time @ time) / np.where(varies, squares, np.inf)
    repeats = len(time) - len(visits.people)
    return rates, np.where(shares * repeats > _BEYOND_CHANCE, shares, 0.0)


def stacked(first: Cohort, second: Cohort) -> Cohort:
    """Both number their people and sites as the `first` does."""
    both = first, second
    head = first.need_visits()
    tail = second.need_visits()
    values = np.vstack([cohort.whole().values for cohort in both])
    visits = replace(
        head,
        person=np.concatenate([head.person, tail.person]),
        time=np.concatenate([head.time, tail.time]),
        start=np.concatenate([head.start, tail.start]),
        site=np.concatenate([head.site, tail.site]),
    )
    predictors = [cohort.predictors for cohort in both if cohort.predictors is not None]
    limits = None
    if first.limits or second.limits:
        none = Limits.none(first.shape[1])
        limits = Limits.stacked([(cohort.limits or none, cohort.shape[0]) for cohort in both])
    return replace(
        first,
        limits=limits,
        predictors=np.vstack(predictors) if predictors else None,
        subjects=first.subjects.append(second.subjects),
        matrices=tuple(values[:, part] for part in first.slices),
        outcome=None,
        positions=(None,) * len(first.names),
        design=np.vstack([cohort.design for cohort in both]),
        offsets=np.vstack([cohort.offsets_of(slice(None)) for cohort in both]),
        visits=visits,
    )
