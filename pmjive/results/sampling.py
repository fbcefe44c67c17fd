"""A fit's exact posterior: its data and priors found again, and the draws labelled."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmjive.data.prepare import Prepared, prepare_like
from pmjive.estimates import default_priors, gibbs, outcome, variational
from pmjive.estimates.records import FitRecord
from pmjive.estimates.state import State
from pmjive.model.priors import Priors
from pmjive.results.posterior import Posterior, judged
from pmjive.solvers.gibbs.chains import GibbsSettings
from pmjive.solvers.run import silent
from pmjive.solvers.variational.entry import solve
from pmjive.solvers.variational.solve import VariationalOptions
from pmjive.support.messages import ConvergenceWarning, check_integer, warn

# By default there are four chains, but two if the draws of four would take more bytes than this.
_LARGE = 8e9


def settings(draws: Any, tune: Any, chains: Any, thin: Any, cores: Any) -> GibbsSettings:
    return GibbsSettings(
        draws=check_integer("draws", draws, gibbs.FEWEST_DRAWS),
        tune=check_integer("tune", tune, 0),
        chains=check_integer("chains", chains, 1),
        thin=check_integer("thin", thin, 1),
        cores=None if cores is None else check_integer("cores", cores, 1),
    )


def default_chains(state: State, draws: Any) -> int:
    draws = check_integer("draws", draws, gibbs.FEWEST_DRAWS)
    per_draw = gibbs.numbers_per_draw(
        state.need_cohort("sample"), state.preprocessing, state.structure
    )
    return 4 if 8 * 4 * draws * per_draw <= _LARGE else 2


def of_fit(
    state: State,
    record: FitRecord,
    priors: Priors | None,
    options: GibbsSettings,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> Posterior:
    """`priors` are the user's, or else those that the fit was given."""
    if priors is None and record.log_prior is not None:
        raise ValueError(
            "This fit was given its priors, and a file holds no code. Pass them as priors=."
        )
    prepared = _prepared(state)
    has_learnt = state.posterior.variational and record.log_prior is None

    def learnt() -> Priors:
        if has_learnt:
            return variational.priors(state)
        solution = solve(prepared, state.structure, None, VariationalOptions(), silent)
        if not solution.converged:
            warn(
                "The variational fit that learns the default priors did not converge, so they may "
                "suit the data badly. Pass priors=, from a variational fit with a higher max_iter.",
                ConvergenceWarning,
            )
        return variational.priors(outcome.with_outcome(variational.state_of(prepared, solution)))

    if priors is None and has_learnt:
        priors = learnt()
    priors = default_priors.completed(prepared, priors, learnt)
    return posterior(prepared, state, priors, options, rng, progressbar)


def posterior(
    prepared: Prepared,
    start: State,
    priors: Priors,
    options: GibbsSettings,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> Posterior:
    draws = gibbs.sample(prepared, start, priors, options, rng, progressbar)
    return judged(draws.state, draws.sampler, draws.sample_stats, draws.others, draws.log_prior)


def _prepared(state: State) -> Prepared:
    prepared = prepare_like(state.need_cohort("sample"), state.preprocessing, state.noise)
    old = state.preprocessing
    new = prepared.preprocessing
    if not (
        np.array_equal(old.kept, new.kept) and np.allclose(old.scale, new.scale, equal_nan=True)
    ):
        raise ValueError(
            "This fit was saved by a pmjive that prepared its data in another way. Fit the model "
            "again, and sample that."
        )
    return replace(prepared, preprocessing=old)
