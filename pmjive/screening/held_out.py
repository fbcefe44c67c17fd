"""Fits that have not seen a subject, by which that subject is judged.

A fit has learnt a little of each of its own rows, and in wide data enough to hide an odd one. So
the subjects are dealt into folds, and the model is fitted without each fold in turn. Those fits
start afresh, since a start at the whole fit would remember the rows that are left out.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pmjive.checks.replicate import REFIT
from pmjive.components.structure import Structure
from pmjive.data.prepare import prepare_like
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.history import with_history
from pmjive.estimates import point, variational
from pmjive.estimates.prediction import Predictor, new_sites
from pmjive.estimates.state import State
from pmjive.screening.evidence import Evidence, gathered
from pmjive.solvers.run import silent
from pmjive.solvers.variational.entry import solve
from pmjive.solvers.variational.solve import VariationalOptions
from pmjive.support.messages import ConvergenceWarning, warn
from pmjive.support.parallel import blas_threads
from pmjive.support.progress import progress
from pmjive.support.types import Array

#: Each fit then has four fifths of the subjects, and all of them cost about four whole fits.
FOLDS = 5


@dataclass(frozen=True, eq=False)
class HeldOut:
    cohort: Cohort
    fold: Array  # (row)
    fits: tuple[State, ...]  # each without the rows of its fold

    @classmethod
    def of(cls, state: State, by_likelihood: bool, what: str) -> "HeldOut":
        """The fits are variational unless they are `by_likelihood`."""
        cohort = state.need_cohort(what)
        fold = dealt(cohort)
        fits = []
        n_failed = 0
        with progress("Fitting without each fold", None, int(fold.max()) + 1) as advance:
            for i in range(fold.max() + 1):
                training = cohort.taken(np.flatnonzero(fold != i))
                fit, converged = _refitted(state, training, by_likelihood, what)
                fits.append(fit)
                n_failed += not converged
                advance()
        if n_failed:
            warn(
                f"{what} fits the model {len(fits)} more times, and {n_failed} of those fits did "
                "not converge. They count as they stood; lower the ranks, if you gave any.",
                ConvergenceWarning,
            )
        return cls(cohort, fold, tuple(fits))

    @cached_property
    def evidence(self) -> list[Evidence]:
        """Of whose each row is."""
        with blas_threads(self.cohort.shape[0] * self.cohort.shape[1]):
            return gathered(self.fits, self.fold, self.cohort)


def judged(
    state: State,
    new: Cohort | None,
    held_out: Callable[[], HeldOut],
    judge: Callable[[State, Cohort], Array],
    for_strangers: State,
) -> Array:
    """(row, ...): `judge` of the `new` rows, or else of the fit's own, by fits that lack them.

    A fitted row that is given as new still goes to its fold, with all rows of its person.
    `held_out` is called only if there is one.
    """
    if new is None:
        cohort = held_out().cohort
        fold = held_out().fold
    else:
        cohort = with_history(new, state.cohort)
        rows = _fitted_rows(new, state.cohort)
        fold_of_person = np.full(cohort.person.max() + 1, -1)
        if (rows >= 0).any():
            fold_of_person[new.person[rows >= 0]] = held_out().fold[rows[rows >= 0]]
        fold = fold_of_person[cohort.person]
    cohort = cohort.in_memory()
    parts = []
    for i in np.unique(fold):
        fit = for_strangers if i < 0 else held_out().fits[i]
        parts.append(judge(fit, cohort.taken(np.flatnonzero(fold == i))))
    places = np.argsort(np.argsort(fold, kind="stable"))
    return np.concatenate(parts)[places[: (new or cohort).shape[0]]]


def dealt(cohort: Cohort) -> Array:
    """(row): its fold. People stay whole, each site is spread evenly, and no order matters."""
    person = cohort.person
    if cohort.labelled and not cohort.repeated:
        person = np.argsort(np.argsort(cohort.subjects.map(str), kind="stable"))
    site = pd.Series(cohort.site).groupby(person).min()
    chance = np.random.default_rng(0).random(len(site))
    turn = np.argsort(np.lexsort((chance, site.to_numpy())))
    return np.asarray(turn[site.index.get_indexer(person)] % FOLDS)


def _fitted_rows(new: Cohort, fitted: Cohort | None) -> Array:
    """(new row): the row of the fit that has its label and most of its values, or -1."""
    rows = np.full(new.shape[0], -1)
    if fitted is None:
        return rows
    if new.labelled and fitted.labelled:
        rows = fitted.subjects.get_indexer(new.subjects)
    elif new.shape[0] == fitted.shape[0]:
        rows = np.arange(new.shape[0])
    named = np.flatnonzero(rows >= 0)
    if len(named):
        gaps = new.taken(named).whole().values - fitted.taken(rows[named]).whole().values
        is_other = 2 * (gaps == 0).sum(axis=1) <= np.isfinite(gaps).sum(axis=1)
        rows[named[is_other]] = -1
    return rows


def without_own_sites(state: State, cohort: Cohort) -> Iterator[tuple[Array, Predictor]]:
    """Some rows at a time, and a predictor that has learnt any new sites from the other rows."""
    if not new_sites(state, cohort).any():
        yield np.arange(cohort.shape[0]), Predictor.of(state, cohort)
        return
    fold = dealt(cohort)
    for i in np.unique(fold):
        rows = np.flatnonzero(fold == i)
        yield rows, Predictor.of(state, cohort.without(rows))


def _refitted(state: State, cohort: Cohort, by_likelihood: bool, what: str) -> tuple[State, bool]:
    """Ranks that were learnt are learnt again. Also says whether it converged."""
    is_learnt = state.sharing is not None and not by_likelihood
    try:
        prepared = prepare_like(cohort, replace(state.preprocessing, outcome=None), state.noise)
        prepared.check_fits(
            Structure.from_ranks(cohort.names, {}) if is_learnt else state.structure
        )
        prepared.check_sites()
    except ValueError as error:
        raise ValueError(
            f"{what} judges each subject by a fit to the others, and the model cannot be fitted to "
            f"{cohort.shape[0]} of the rows. In that part: {error}"
        ) from None
    if not by_likelihood:
        options = VariationalOptions(state.posterior.sparse, state.max_rank)
        solution = solve(prepared, None if is_learnt else state.structure, None, options, silent)
        return variational.state_of(prepared, solution), solution.converged
    rng = np.random.default_rng(0)
    with blas_threads(prepared.statistics.cells):
        maximum = point.maximum(prepared, state.structure, state, None, REFIT, rng, silent)
    fit = maximum.state_at(prepared, state.structure, maximum.solution.parameters)
    return fit, maximum.solution.converged
