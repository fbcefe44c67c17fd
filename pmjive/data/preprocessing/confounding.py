"""Designs of people, times and sites that are legal but mislead. Each function yields warnings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg

from pmjive.data.preprocessing.covariates import Covariate, term_columns
from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.visits import Visits
from pmjive.support.messages import listing, quote
from pmjive.support.types import Array

#: A regressor with less of its variance apart from others has its slope's error more than tripled.
OWN_VARIANCE = 0.1
# The trend's spline can follow this much of a step at any one time, however many visits there are.
_STEP_AS_TREND = 0.8
# Strangers' rows look this many standard errors alike once in 700 studies.
_ALIKE = 3
# So many features are enough to tell whether two rows are of one person.
_FEATURES = 200


def cautions(cohort: Cohort, study: StudyDesign, encoding: tuple[Covariate, ...]) -> Iterator[str]:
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
    yield from _covariates_tied_to_sites(cohort, encoding)
    if study.repeated and len(study.sites) > 1:
        # Strangers under one label seem to change site, so that comes first.
        yield from list(_people_numbered_by_site(cohort)) or _sites_tied_to_time(visits, study)


def _covariates_tied_to_sites(cohort: Cohort, encoding: tuple[Covariate, ...]) -> Iterator[str]:
    site = cohort.need_visits().site
    for covariate, terms in zip(encoding, term_columns(encoding), strict=True):
        table = pd.DataFrame(cohort.design[:, terms][:, : 1 if covariate.knots else None])
        if covariate.levels:
            table.insert(0, "reference", 1 - table.sum(axis=1))
        within = (table - table.groupby(site).transform("mean")).var()
        confounded = (within < OWN_VARIANCE * table.var()).to_numpy()
        if confounded.any():
            levels = [x for x, flag in zip(covariate.levels, confounded, strict=False) if flag]
            yield (
                f"Covariate {quote(covariate.name)} "
                + (f"(at {listing(levels)}) " if 0 < len(levels) < len(covariate.levels) else "")
                + "hardly varies within sites, so its effect cannot be told from theirs. Read "
                "nothing into its coefficients; if it is the site itself, drop it."
            )


def _sites_tied_to_time(visits: Visits, study: StudyDesign) -> Iterator[str]:
    """By the first canonical correlation, within people, of the sites and the trend's terms.

    Its square is adjusted for the number of sites, as a regression's is.
    """
    first_site = pd.Series(visits.site).groupby(visits.person).transform("first").to_numpy()
    changing = np.union1d(*(x[visits.site != first_site] for x in (visits.site, first_site)))
    trend = _basis_within_people(study.trends_at(visits), visits.person)
    sites = _basis_within_people(1.0 * (visits.site[:, None] == changing), visits.person)
    repeats = len(visits.person) - len(visits.people)
    if not trend.size or not sites.size or repeats <= sites.shape[1]:
        return
    unexplained = 1 - np.linalg.norm(trend.T @ sites, 2) ** 2
    if 1 - unexplained * repeats / (repeats - sites.shape[1]) > _STEP_AS_TREND:
        yield (
            "People change site at nearly the same time, so the sites' effects cannot be told from "
            "the trend in time. The trend and every forecast may have a site's effect in them. It "
            "takes people who change at other times, or who are measured at both sites at once."
        )


def _basis_within_people(columns: Array, person: Array) -> Array:
    """Orthonormal columns that span the deviations from each person's mean."""
    table = pd.DataFrame(columns)
    deviations = (table - table.groupby(person).transform("mean")).to_numpy()
    deviations = deviations[:, np.abs(deviations).max(axis=0, initial=0) > 1e-9]
    basis: Array = linalg.orth(deviations, rcond=1e-9) if deviations.size else deviations
    return basis


def _people_numbered_by_site(cohort: Cohort) -> Iterator[str]:
    """Labels that recur at several sites, whose rows there are no more alike than strangers'.

    Each label's likeness is the mean product of its standardised values at two different sites.
    """
    visits = cohort.need_visits()
    n_sites = pd.Series(visits.site).groupby(visits.person).nunique()
    if (n_sites > 1).mean() <= 0.5:
        return
    step = cohort.shape[1] // _FEATURES + 1
    ranks = pd.DataFrame(cohort.whole().values[:, ::step]).rank(pct=True)
    by_site = ranks.groupby([visits.person, visits.site]).mean()
    centred = by_site - by_site.groupby(level=1).transform("mean")
    by_person = centred.groupby(level=0)
    products = by_person.sum() ** 2 - (centred**2).groupby(level=0).sum()
    pairs = by_person.count() * (by_person.count() - 1)
    likeness = (products.sum(axis=1) / pairs.sum(axis=1)).dropna()
    if len(likeness) > 2 and likeness.mean() < _ALIKE * likeness.sem():
        yield (
            "Most labels in person= occur at several sites, and their rows there are hardly more "
            "alike than strangers'. If people were numbered afresh at each site, join the two "
            "labels, as in person=site.astype(str) + '-' + person.astype(str)."
        )
