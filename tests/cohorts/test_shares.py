"""With people, shares of variance, spreads and the scores' prior follow the rules that rows do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pmjive as pj
from pmjive.solvers.variational.people_start import decorrelated
from tests.benchmarks import cohorts as benchmark

RANKS = {"joint_rank": 1, "individual_ranks": 0}


@pytest.mark.slow
@pytest.mark.parametrize("family", benchmark.SHARE_FAMILIES)
def test_what_lasts_in_a_person_is_not_explained_by_the_components(family):
    errors = [benchmark.share_error(family, 0.8, seed, people=150) for seed in range(4)]
    assert abs(np.mean(errors)) < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("without_compiling")
@pytest.mark.filterwarnings("ignore:The aligned draws")
def test_the_simulation_the_fit_and_the_posterior_count_personal_residuals_alike():
    options = RANKS | {"family": {"b": "poisson"}}
    shares = {"noise": (0.9, 0, 0.1)}
    data = pj.simulate(
        40, {"a": 4, "b": 5}, **options, visits=4, level_shares=shares, random_seed=0
    )
    model = pj.ProJIVE(data.blocks, **options, person=data.design["person"])
    truth = float(data.noise_variance["b"].mean())
    assert truth > 0.9 * 0.5**2  # the personal residuals' own variance
    for result in (model.fit(), model.sample(30, tune=40, chains=1, random_seed=0)):
        assert float(result.noise_variance["b"].mean()) == pytest.approx(truth, rel=0.3)


def test_a_persons_only_visit_has_the_correction_for_covariates_that_a_row_has():
    """With one visit, the scores' part of a cell's variance is ``w' Cov(z) w``."""
    rng = np.random.default_rng(0)
    data = pj.simulate(40, {"a": 5, "b": 6}, **RANKS, sites=2, random_seed=0)
    covariates = pd.DataFrame(rng.normal(size=(40, 10)), data.blocks["a"].index)
    design = data.design | {"covariates": covariates}
    fit = pj.ProJIVE(data.blocks, **RANKS, **design).fit()
    posterior = fit._state.posterior
    plain = posterior.with_blocks(
        replace(x, widening=x.widening._replace(scores=1.0)) for x in posterior.blocks
    )
    uncorrected = replace(fit, _state=replace(fit._state, posterior=plain))
    with_it, without = (
        x.predict(data.blocks, "b", **design)["sd"] ** 2 for x in (fit, uncorrected)
    )
    scores_sd = fit.transform({"a": data.blocks["a"]}, **design)["sd"].values
    from_scores = (
        posterior.blocks[1].widening.linear_predictor
        * (scores_sd * fit.loadings["b"].values.T) ** 2
    )
    np.testing.assert_allclose(with_it - without, (40 / 30 - 1) * from_scores, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "most", "least"), [(0, 2, 0), (0.6, 10, 10)])
def test_scores_are_correlated_only_where_that_is_worth_it(correlation, most, least):
    person, kept = np.arange(240) // 3, 0
    for rng in map(np.random.default_rng, range(10)):
        scores = 0.8 * rng.normal(size=(80, 2))[person] + 0.6 * rng.normal(size=(240, 2))
        scores = scores @ np.linalg.cholesky([[1, correlation], [correlation, 1]]).T
        blocks = [np.outer(z, rng.normal(size=12)) + rng.normal(size=(240, 12)) for z in scores.T]
        fit = pj.ProJIVE(blocks, joint_rank=0, individual_ranks=1, person=person).fit()
        kept += bool(np.triu(fit.priors.scores.levels, 1).any())
    assert least <= kept <= most


def test_the_search_sees_rows_that_are_uncorrelated_within_people():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(2000), 3)
    values = 2 * rng.normal(size=(2000, 9))[person] + rng.normal(size=(6000, 9))
    by_visit = decorrelated(values, person).reshape(2000, 3, 9).transpose(1, 0, 2)
    np.testing.assert_allclose(np.cov(by_visit.reshape(3, -1)), np.eye(3), atol=0.05)
