"""With predictors, maximum likelihood is the MIMIC model's, by dense densities and by semopy."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pmjive as pj
from tests import support
from tests.effects import studies


@pytest.fixture(scope="module")
def study():
    ranks = {"joint_rank": 1, "individual_ranks": {"a": 1, "b": 0}}
    data = pj.simulate(120, {"a": 5, "b": 4}, **ranks, effect=0.8, missing_cells=0.1, random_seed=0)
    predictors = data.design["predictors"].assign(dose=np.random.default_rng(0).normal(5, 2, 120))
    model = pj.ProJIVE(data.blocks, **ranks, noise="diagonal", predictors=predictors)
    terms = np.column_stack([predictors["arm"] == "treated", predictors["dose"]])
    return model, support.joined(data.blocks), terms - terms.mean(axis=0)


def dense(values, terms, loadings, noise, effects, intercepts):
    mean = intercepts + terms @ effects @ loadings.T
    return support.dense_log_likelihoods(values, loadings, noise, mean).sum()


def best_intercepts(values, terms, *parameters):
    start = np.nanmean(values, axis=0)
    return optimize.minimize(lambda x: -dense(values, terms, *parameters, x), start).x


def test_the_em_reaches_a_maximum_of_the_dense_likelihood(study):
    model, values, terms = study
    fit = model.fit("em", tol=1e-8)
    loadings, noise = support.stacked(fit)
    effects = fit.effects["estimate"].values
    intercepts = best_intercepts(values, terms, loadings, noise, effects)
    at_fit = dense(values, terms, loadings, noise, effects, intercepts)
    assert fit.log_likelihood == pytest.approx(at_fit, abs=1e-4)
    assert fit.subject_log_likelihood().sum() == pytest.approx(at_fit, abs=1e-4)
    rng = np.random.default_rng(0)
    for _ in range(5):
        moves = [1e-3 * rng.normal(size=x.shape) * (x != 0) for x in (loadings, noise, effects)]
        for sign in (1, -1):
            moved = (x + sign * d for x, d in zip((loadings, noise, effects), moves, strict=True))
            assert dense(values, terms, *moved, intercepts) < at_fit


def test_find_map_and_the_em_agree(study):
    by_em, by_map = (study[0].fit(method, tol=1e-7) for method in ("em", "map"))
    assert by_map.log_likelihood == pytest.approx(by_em.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(by_map.effects["estimate"], by_em.effects["estimate"], atol=2e-3)


def test_each_effect_counts_as_a_parameter(study):
    # 9 + 5 loadings, 9 noise variances, and 2 terms on 2 components.
    assert study[0].fit("em").n_parameters == 14 + 9 + 4


def test_the_effects_on_features_all_go_through_the_scores(study):
    fit = study[0].fit("em")
    total = np.hstack([x["estimate"].values for x in fit.feature_effects.values()])
    np.testing.assert_allclose(total, fit.effects["estimate"].values @ support.stacked(fit)[0].T)


def test_a_group_of_one_component_has_about_that_components_test(study):
    effects = study[0].fit("em").effects.sel(term="dose")
    deviates = [stats.norm.isf(effects[name] / 2) for name in ("group_p_value", "p_value")]
    np.testing.assert_allclose(*deviates, rtol=0.03)


@pytest.mark.real_data
def test_estimates_and_errors_are_those_of_semopy():
    """Its figures come from the `mimic` benchmark."""
    blocks, predictors = studies.holzinger()
    ranks = {"joint_rank": 1, "individual_ranks": 0}
    fit = pj.ProJIVE(blocks, **ranks, noise="diagonal", scale=True, predictors=predictors).fit("em")
    effects = fit.effects.isel(component=0)
    theirs = pd.DataFrame({"male": [0.04361, 0.12213], "age": [-0.23997, 0.06093]})
    np.testing.assert_allclose(effects["estimate"], theirs.loc[0], atol=5e-5)
    np.testing.assert_allclose(effects["sd"], theirs.loc[1], rtol=0.01)
