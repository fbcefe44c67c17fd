"""Rows to be predicted, joined to the fitted visits of the same people."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmjive.data.subjects.cohort import Cohort


def with_history(new: Cohort, fitted: Cohort | None) -> Cohort:
    """The `new` rows, and after them the `fitted` rows of their people that they do not repeat.

    A row repeats one of the same person with the same time. Without times it repeats one with the
    same label, or if there are no labels either, with the same values.
    """
    if new.visits is None or fitted is None or new.visits.people.hasnans:
        return new
    ours, theirs = new.visits, fitted.need_visits()
    person = ours.people.get_indexer(theirs.people)[theirs.person]
    if not (person >= 0).any():
        return new
    old = pd.DataFrame({"person": person, "time": theirs.time, "old": range(len(person))})
    rows = pd.DataFrame({"person": ours.person, "time": ours.time, "new": range(len(ours.time))})
    pairs = old.merge(rows)
    if not (theirs.time.any() or ours.time.any()):
        if new.labelled and fitted.labelled:
            pairs = pairs[fitted.subjects[pairs["old"]] == new.subjects[pairs["new"]]]
        else:
            gaps = fitted.whole().values[pairs["old"]] - new.whole().values[pairs["new"]]
            pairs = pairs[~np.nan_to_num(gaps).any(axis=1) & ~np.isnan(gaps).all(axis=1)]
    kept = np.setdiff1d(np.flatnonzero(person >= 0), pairs["old"])
    if not len(kept):
        return new
    earlier = fitted.taken(kept)
    return _stacked(
        new, replace(earlier, visits=replace(earlier.need_visits(), person=person[kept]))
    )


def with_future(fitted: Cohort, times: list[float]) -> Cohort:
    """For each person a row without data at each of the times, and after those the fitted rows.

    The new rows have the site and the covariates of the person's last visit, and typical exposures.
    """
    visits = fitted.need_visits()
    last = pd.Series(visits.time).groupby(visits.person).idxmax().to_numpy()
    rows = np.repeat(last, len(times))
    future = replace(
        visits, person=visits.person[rows], time=np.tile(times, len(last)), site=visits.site[rows]
    )
    return _stacked(replace(fitted.only([]).taken(rows), visits=future, offsets=None), fitted)


def _stacked(first: Cohort, second: Cohort) -> Cohort:
    """Both number their people and sites as the `first` does."""
    both, visits = (first, second), (first.need_visits(), second.need_visits())
    values = np.vstack([x.whole().values for x in both])
    person, time, site = (
        np.concatenate([getattr(x, name) for x in visits]) for name in ("person", "time", "site")
    )
    return replace(
        first,
        subjects=first.subjects.append(second.subjects),
        matrices=tuple(values[:, part] for part in first.slices),
        outcome=None,
        positions=(None,) * len(first.names),
        design=np.vstack([x.design for x in both]),
        offsets=np.vstack([x.offsets_of(slice(None)) for x in both]),
        visits=replace(visits[0], person=person, time=time, site=site),
    )
