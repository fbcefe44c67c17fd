"""The default fit finds effects where they are, at their size, and invents nothing for them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmjive as pj
from pmjive.model import constants
from tests.effects import studies

ONE_EACH = {"joint_rank": 1, "individual_ranks": 1}


def test_a_trials_effect_on_the_slope_is_not_shrunk():
    data = studies.trial(0)
    fit = pj.ProJIVE(data.blocks, **data.design).fit()
    found = studies.along_the_truth(fit, data).sel(term="arm[treated]:time")
    # The true scores have the sampling error in common with the fit, which leaves a tight check.
    assert float(found["estimate"]) == pytest.approx(studies.from_true_scores(data), abs=0.03)
    assert 0.03 < found["sd"] < 0.055  # that of the true scores' estimate is 0.042


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["drop_out", "ordinal"])
def test_nor_is_it_by_drop_out_or_ratings(kind):
    errors = []
    for seed in range(4):
        data = studies.trial(seed, **{kind: True})
        fit = pj.ProJIVE(data.blocks, **data.design, family=data.family).fit()
        found = studies.along_the_truth(fit, data).sel(term="arm[treated]:time")
        errors.append(float(found["estimate"]) - studies.from_true_scores(data))
    assert abs(np.mean(errors)) < 0.04  # a mixed model on scores without predictors loses 0.07


def test_an_effect_on_a_few_features_is_found_and_bends_no_component():
    data, moved = studies.with_direct_effects(0, size=3.0)
    fit = pj.ProJIVE(data.blocks, **data.design).fit()
    found = fit.feature_effects["a"].sel(term="arm[treated]")
    assert fit.ranks == data.ranks
    assert (np.abs(found["estimate"] - moved) < 4 * found["sd"]).all()
    np.testing.assert_allclose(found["estimate"][:3], moved[:3], rtol=0.15)
    unmoved = pj.ProJIVE(data.complete, **data.design).fit()
    assert np.abs(fit.effects["estimate"] - unmoved.effects["estimate"]).max() < 0.02


def test_effects_on_features_beat_a_regression_for_each():
    data = pj.simulate(100, {"a": 80, "b": 60}, **ONE_EACH, effect=1.0, random_seed=0)
    fit = pj.ProJIVE(data.blocks, **data.design).fit()
    features = data.blocks["a"]
    treated = data.design["predictors"]["arm"] == "treated"
    of_scores = data.scores[treated.values].mean("subject") - data.scores[~treated.values].mean(
        "subject"
    )
    truth = (data.loadings["a"] * of_scores).sum("component").values
    plain = features[treated].mean() - features[~treated].mean()
    ours = fit.feature_effects["a"]["estimate"].values[0]
    assert np.mean((ours - truth) ** 2) < 0.6 * np.mean((plain - truth) ** 2)


def test_blocks_that_a_predictor_moves_share_nothing_given_it():
    rng = np.random.default_rng(0)
    arm = pd.DataFrame({"arm": np.arange(200) % 2})
    blocks = {}
    for name in "ab":
        scores = rng.normal(size=200) + 3 * arm["arm"].to_numpy()
        blocks[name] = np.outer(scores, rng.normal(size=15)) + rng.normal(size=(200, 15))
    assert pj.ProJIVE(blocks).fit().joint_rank == 1
    model = pj.ProJIVE(blocks, predictors=arm)
    fit = model.fit()
    assert fit.joint_rank == 0
    np.testing.assert_allclose(fit.effects["explained"], 2.25 / 3.25, atol=0.06)
    assert "The predictors ('arm') explain" in " ".join(str(fit.summary()).split())
    forced = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0, predictors=arm)
    report = pj.cross_validate(forced, 3, splits=1, n_jobs=1)
    assert report.components["p"].min() > 0.05


@pytest.mark.slow
def test_the_group_tests_of_shuffled_predictors_are_uniform():
    data = pj.simulate(80, {"a": 30, "b": 20}, joint_rank=2, individual_ranks=1, random_seed=0)
    rng = np.random.default_rng(0)
    p_values = []
    for _ in range(20):
        predictors = pd.DataFrame(rng.normal(size=(80, 3)), data.blocks["a"].index, list("xyz"))
        fit = pj.ProJIVE(data.blocks, **data.ranks, predictors=predictors).fit()
        p_values.extend(fit.effects["group_p_value"].values.ravel())
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_large_effect_is_not_shrunk(monkeypatch):
    """`EFFECT_SD`."""
    data = pj.simulate(40, {"a": 30, "b": 30}, **ONE_EACH, effect=10.0, random_seed=0)
    treated = (data.design["predictors"]["arm"] == "treated").to_numpy()
    scores = data.scores.values[:, 0]
    within = np.where(treated, scores - scores[treated].mean(), scores - scores[~treated].mean())
    truth = (scores[treated].mean() - scores[~treated].mean()) / within.std(ddof=2)

    def error():
        fit = pj.ProJIVE(data.blocks, **data.ranks, **data.design).fit()
        return abs(abs(fit.effects["estimate"].item(0)) / truth - 1)

    assert error() < 0.15
    monkeypatch.setattr(constants, "EFFECT_SD", 0.3)
    assert error() > 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aligned draws")  # its weakest loading needs longer chains
def test_the_exact_posterior_has_the_fits_effects_and_errors():
    data = pj.simulate(150, {"a": 10, "b": 8}, **ONE_EACH, effect=0.7, random_seed=0)
    fit = pj.ProJIVE(data.blocks, **data.ranks, **data.design).fit()
    exact = fit.sample(600, chains=2, cores=1, random_seed=0)
    gap = (exact.effects["estimate"] - fit.effects["estimate"]) / fit.effects["sd"]
    assert np.abs(gap).max() < 0.5
    np.testing.assert_allclose(exact.effects["sd"], fit.effects["sd"], rtol=0.2)
    ours, theirs = (x.feature_effects["a"] for x in (fit, exact))
    assert np.abs((ours["estimate"] - theirs["estimate"]) / theirs["sd"]).max() < 0.5
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.25)
