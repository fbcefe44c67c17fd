"""Read `person=`, `time=` and `site=`, for a model and for new rows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.covariates import Covariate, term_columns
from pmjive.data.preprocessing.study import Study
from pmjive.data.preprocessing.trends import Trend
from pmjive.data.subjects import visits as reading
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.matching import Roster, near_misses
from pmjive.data.subjects.visits import Visits
from pmjive.support.messages import DataWarning, count, listing, quote, warn
from pmjive.support.types import Array

# A feature is constant within people if chance would have made this many of its values differ.
# None then does by chance once in 20 times.
_EXPECTED_CHANGES = 3
# A regressor with less of its variance apart from others has its slope's error more than tripled.
_OWN_VARIANCE = 0.1


def learn(cohort: Cohort, given: Mapping[str, Any]) -> tuple[Cohort, Study | None]:
    """`given` has the three arguments by name."""
    if all(x is None for x in given.values()):
        return cohort, None
    if given["time"] is not None and given["person"] is None:
        raise ValueError(
            "time= needs person=, to know whose visits the rows are. If each row is another "
            "person, give the time as a covariate."
        )
    if cohort.lazy:
        raise ValueError(
            "person=, time= and site= need the blocks in memory. Call .compute() on the Dask "
            "arrays, or on a sample of whole people."
        )
    columns = _columns(given, cohort.roster)
    form = reading.time_format(columns["time"]) if "time" in columns else None
    values = cohort.whole().values
    visits = _visits(columns, form, measured := np.isfinite(values).max(axis=1))
    if len(visits.people) < 3:
        raise ValueError(
            f"person= has {count(len(visits.people), 'label')}, too few to learn how "
            "people differ. Give the label of each row's person."
        )
    elapsed, time = visits.elapsed[measured], visits.time[measured]
    spans = pd.Series(elapsed).groupby(visits.person[measured]).max()
    follow_up = np.nan_to_num([elapsed.mean(), elapsed.std(), spans[spans > 0].median()])
    apart = follow_up[1] and np.corrcoef(time, elapsed)[0, 1] ** 2 < 1 - _OWN_VARIANCE
    trends, constant = (Trend.of(time), Trend.of(elapsed * apart)), _constant(values, visits.person)
    study = Study("person" in columns, form, visits.sites, *trends, follow_up, constant)
    return replace(cohort, visits=visits), study


def for_new(cohort: Cohort, study: Study | None, given: Mapping[str, Any]) -> Cohort:
    """New rows without `person=` are each another person, if the study had no times."""
    wanted = study.arguments if study else []
    if extra := [f"{x}=" for x in given if given[x] is not None and x not in wanted]:
        raise ValueError(f"The model was made without {' or '.join(extra)}; leave that out.")
    if study is None:
        return cohort
    if absent := [
        x for x in wanted if given.get(x) is None and (x != "person" or "time" in wanted)
    ]:
        raise ValueError(
            f"The model was made with {', '.join(f'{x}=' for x in wanted)}; pass these rows' "
            f"values as {' and '.join(f'{x}=' for x in absent)}."
        )
    if cohort.lazy:
        raise ValueError("This fit needs new rows in memory; call .compute() on the Dask arrays.")
    columns = _columns(given, cohort.roster)
    measured = np.isfinite(cohort.whole().values).max(axis=1)
    visits = _visits(columns, study.time_format, measured, study.sites)
    if reason := near_misses(study.sites, visits.sites[len(study.sites) :])[1]:
        warn(f"Some sites are taken for new ones, but {reason}", DataWarning)
    return replace(cohort, visits=visits)


def cautions(cohort: Cohort, study: Study, encoding: tuple[Covariate, ...]) -> Iterator[str]:
    visits = cohort.need_visits()
    if study.repeated and len(visits.people) == len(visits.person):
        yield (
            "person= gives every row another person, so nothing can be learnt about change. Give "
            "the label that a person's rows have in common, or leave person= out."
        )
    if len(study.sites) > len(visits.site) / 2:
        yield (
            f"site= has {len(study.sites)} sites for {len(visits.site)} rows, and so leaves little "
            "variation within them. If it is an identifier, leave it out."
        )
    for covariate, terms in zip(encoding, term_columns(encoding), strict=True):
        table = pd.DataFrame(cohort.design[:, terms])
        if covariate.levels:
            table["reference"] = 1 - table.sum(axis=1)
        within = (table - table.groupby(visits.site).transform("mean")).var()
        if (confounded := (within < _OWN_VARIANCE * table.var()).to_numpy()).any():
            levels = [
                covariate.levels[i]
                for i in (*range(1, len(covariate.levels)), 0)
                if covariate.levels
            ]
            which = [x for x, flag in zip(levels, confounded, strict=False) if flag]
            yield (
                f"Covariate {quote(covariate.name)} "
                + (f"(at {listing(which)}) " if 0 < len(which) < len(levels) else "")
                + "hardly varies within sites, so its effect cannot be told from theirs. Read "
                "nothing into its coefficients; if it is the site itself, drop it."
            )


def _columns(given: Mapping[str, Any], subjects: Roster) -> dict[str, pd.Series]:
    return {name: reading.column(x, subjects, name) for name, x in given.items() if x is not None}


def _visits(
    columns: Mapping[str, pd.Series],
    form: str | None,
    measured: Array,
    known: pd.Index | None = None,
) -> Visits:
    n = len(measured)
    person, people = np.arange(n), pd.Index([None] * n)
    site, sites = np.zeros(n, dtype=int), pd.Index([], dtype=object)
    if "person" in columns:
        person, people = reading.numbered(columns["person"])
    if "site" in columns:
        site, sites = reading.numbered(columns["site"], known)
    time = np.zeros(n) if form is None else reading.times(columns["time"], form)
    times = pd.Series(time)
    start = (
        times.where(measured)
        .groupby(person)
        .transform("min")
        .fillna(times.groupby(person).transform("min"))
    )
    return Visits(person, time, start.to_numpy(), site, people, sites)


def _constant(values: Array, person: Array) -> Array:
    table = pd.DataFrame(values)
    groups = table.groupby(person)
    repeats = (groups.count() - 1).clip(lower=0).sum()
    unchanged = ~(groups.max() > groups.min()).any()
    unusual = 1 - (table == groups.first().median()).sum() / table.count().clip(lower=1)
    found: Array = (unchanged & (repeats * unusual > _EXPECTED_CHANGES)).to_numpy()
    return found
