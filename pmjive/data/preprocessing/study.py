"""A study's design as the model takes it: a trend in time, sites, and kernels over visits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.covariates import Covariate, term_columns
from pmjive.data.subjects import visits as reading
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.matching import Roster
from pmjive.data.subjects.visits import Visits
from pmjive.support.messages import count, listing, quote
from pmjive.support.types import Array

# Five knots are enough for nearly any smooth trend (Harrell, 2015, section 2.4.6).
_KNOTS = 5
# A feature is constant within people if chance would have made this many of its values differ.
# None then does by chance once in 20 times.
_EXPECTED_CHANGES = 3
# A covariate with less of its variance within sites has its slope's error more than tripled.
_WITHIN_SITES = 0.1


@dataclass(frozen=True, eq=False)
class Study:
    """What was learnt from `person=`, `time=` and `site=`, to be applied to new rows alike."""

    repeated: bool  # whether people were given
    time_format: str | None  # None without times
    sites: pd.Index
    knots: Array  # of the trend; none if the time never varies
    #: (knot, term): turns the spline's columns into centred terms that are orthonormal.
    contrasts: Array
    #: The mean and standard deviation of the time since a person's first visit, and the median
    #: length of follow-up. They are 0 if nobody was seen at two times.
    follow_up: Array
    constant: Array  # (all features): those that never change within people

    @property
    def arguments(self) -> list[str]:
        given = self.repeated, self.time_format is not None, len(self.sites) > 0
        return [name for name, there in zip(reading.ARGUMENTS, given, strict=True) if there]

    @property
    def levels(self) -> tuple[str, ...]:
        """The parts that add up to a score. A feature's residual has the same."""
        return ("person",) * self.repeated + ("slope", "drift") * self.changes + ("visit",)

    @property
    def changes(self) -> bool:
        return bool(self.follow_up[1])

    @property
    def terms(self) -> list[str]:
        """The regressors that follow the covariates'."""
        trend = [f"time[{i + 1}]" for i in range(self.contrasts.shape[1])]
        return trend + [f"site[{label}]" for label in self.sites]

    def design(self, visits: Visits) -> Array:
        """(row, term), with further columns for the sites that the study did not have."""
        sites = visits.site[:, None] == np.arange(len(visits.sites))
        return np.hstack([_spline(visits.time, self.knots) @ self.contrasts, sites])

    def time_in_study(self, elapsed: Array) -> Array:
        """(row, 1): the time since the person's first visit, standardised; or no column."""
        mean, sd, _ = self.follow_up
        return ((elapsed - mean) / (sd or 1))[:, None][:, : int(self.changes)]

    def kernels(self, elapsed: Array) -> Array:
        """(..., level, visit, visit), for the times since people's first visits (..., visit).

        A level is constant, a slope is linear in time, a drift is the process of Ornstein and
        Uhlenbeck with the correlation ``exp(-|t - t'| / median follow-up)``, and the rest is
        independent between visits. Each has the variance 1, on average over the study's rows.
        """
        first, second = elapsed[..., :, None], elapsed[..., None, :]
        (mean, sd, span), same = self.follow_up, 0 * (first + second) + 1
        kernels = [same] * self.repeated
        if self.changes:
            kernels += [
                (first - mean) * (second - mean) / sd**2,
                np.exp(-abs(first - second) / span),
            ]
        return np.stack([*kernels, same * np.eye(elapsed.shape[-1])], axis=-3)

    def once(self, values: Array, cohort: Cohort, kept: Array) -> Array:
        """The `kept` features with only each person's first value of those that are constant."""
        if len(columns := np.flatnonzero(self.constant[kept])):
            visits = cohort.need_visits()
            order = np.lexsort((cohort.subjects.map(str), visits.time))
            cells = np.ix_(order, columns)
            seen = pd.DataFrame(~np.isnan(values[cells])).groupby(visits.person[order]).cumsum()
            values[cells] = np.where(seen > 1, np.nan, values[cells])
        return values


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
    visits, values = _visits(columns, form, len(cohort.subjects)), cohort.whole().values
    if len(visits.people) < 3:
        raise ValueError(
            f"person= has {count(len(visits.people), 'label')}, too few to learn how "
            "people differ. Give the label of each row's person."
        )
    measured = ~np.isnan(values).all(axis=1)
    elapsed, time = visits.elapsed(measured)[measured], visits.time[measured]
    spans = pd.Series(elapsed).groupby(visits.person[measured]).max()
    follow_up = np.nan_to_num([elapsed.mean(), elapsed.std(), spans[spans > 0].median()])
    trend, constant = _trend(time), _constant(values, visits.person)
    study = Study("person" in columns, form, visits.sites, *trend, follow_up, constant)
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
    visits = _visits(columns, study.time_format, len(cohort.subjects), study.sites)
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
        if (confounded := (within < _WITHIN_SITES * table.var()).to_numpy()).any():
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
    columns: Mapping[str, pd.Series], form: str | None, n: int, known: pd.Index | None = None
) -> Visits:
    person, people = np.arange(n), pd.Index([None] * n)
    site, sites = np.zeros(n, dtype=int), pd.Index([], dtype=object)
    if "person" in columns:
        person, people = reading.numbered(columns["person"])
    if "site" in columns:
        site, sites = reading.numbered(columns["site"], known)
    time = np.zeros(n) if form is None else reading.times(columns["time"], form)
    return Visits(person, time, site, people, sites)


def _trend(time: Array) -> tuple[Array, Array]:
    """Knots at a few distinct times, or at the quantiles from 5 to 95%; and their contrasts."""
    knots = np.unique(time)
    if len(knots) > _KNOTS:
        inner = np.unique(np.quantile(time, np.linspace(0.05, 0.95, _KNOTS), method="nearest"))
        knots = inner if len(inner) > 1 else knots[[0, -1]]
    if len(knots) < 2:
        return knots[:0], np.zeros((0, 0))
    root = np.linalg.qr(_spline(time, knots) / np.sqrt(len(time)), mode="r")
    return knots, (np.linalg.inv(root) * np.sign(np.diag(root)))[:, 1:]


def _spline(time: Array, knots: Array) -> Array:
    """(row, knot): a natural cubic spline's basis, which is linear beyond the outer knots.

    It is 1, t and the truncated powers of Hastie, Tibshirani and Friedman (2009, section 5.2.1).
    """
    if not len(knots):
        return np.zeros((len(time), 0))
    t, knots = ((x - knots[0]) / np.ptp(knots) for x in (time[:, None], knots))
    cubes = np.maximum(t - knots, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (1 - knots[:-1])
    return np.hstack([t**0, t, d[:, :-1] - d[:, -1:]])


def _constant(values: Array, person: Array) -> Array:
    table = pd.DataFrame(values)
    groups = table.groupby(person)
    repeats = (groups.count() - 1).clip(lower=0).sum()
    unchanged = ~(groups.max() > groups.min()).any()
    unusual = 1 - (table == groups.first().median()).sum() / table.count().clip(lower=1)
    found: Array = (unchanged & (repeats * unusual > _EXPECTED_CHANGES)).to_numpy()
    return found
