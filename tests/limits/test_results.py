"""What a result says of censored cells, and of new subjects who have them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pmjive as pj
from pmjive.report import sections
from tests.limits.studies import censored, recorded

DATA, LOWER = censored(n=400, widths=(12, 10), missing_cells=0.05)
RECORDED = recorded(DATA.blocks, LOWER)
A = DATA.blocks["a"]
BELOW = (LOWER["a"] >= A).to_numpy()


@pytest.fixture(scope="module")
def fit():
    return pj.ProJIVE(RECORDED, scale=True, lower_limits=LOWER).fit()


@pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning")
@pytest.mark.parametrize("sampled", [False, True])
def test_imputed_values_lie_beyond_their_limits_with_the_right_spread(fit, sampled):
    result = fit.sample(20, tune=20, chains=1, cores=1, random_seed=0) if sampled else fit
    mean, sd = (result.impute(statistic=x)["a"] for x in ("mean", "sd"))
    assert (mean < LOWER["a"]).to_numpy()[BELOW].all()
    measured = (LOWER["a"] < A).to_numpy()
    assert (mean == A).to_numpy()[measured].all()
    assert ((sd == 0) == measured).all(axis=None)
    z = ((A - mean) / sd).to_numpy()[BELOW]
    assert z.mean() == pytest.approx(0, abs=0.12)
    assert z.std() == pytest.approx(1, abs=0.12)


def test_new_subjects_have_the_models_limits_unless_given_others(fit):
    np.testing.assert_allclose(fit.transform(DATA.blocks)["estimate"], fit.scores, atol=1e-3)
    without = fit.transform(DATA.blocks, lower_limits={"a": np.nan, "b": np.nan})
    assert (without["sd"].mean("subject") < fit.scores_sd.mean("subject")).all()


def test_a_fit_without_limits_scores_new_subjects_who_have_some():
    plain = pj.ProJIVE(DATA.blocks, **DATA.ranks).fit()
    with_limits = plain.transform(RECORDED, lower_limits=LOWER)
    # The scores from all of the data are among the things that the censored data leave open.
    gap = (plain.scores - with_limits["estimate"]) ** 2
    lost = with_limits["sd"] ** 2 - plain.scores_sd**2
    assert gap.mean() == pytest.approx(float(lost.mean()), rel=0.25)
    assert gap.mean() < 0.5 * ((plain.scores - plain.transform(RECORDED)["estimate"]) ** 2).mean()


def test_limits_that_varied_are_asked_for_again_and_are_saved_with_the_subjects(tmp_path):
    limits = {"a": A.fillna(0) * 0 + np.linspace(-1, 0, len(A))[:, None]}
    fit = pj.ProJIVE(DATA.blocks, lower_limits=limits, upper_limits={"b": 2}).fit()
    fit.save(tmp_path / "whole.nc")
    fit.save(tmp_path / "bare.nc", include_subjects=False)
    whole, bare = (pj.load(tmp_path / f"{name}.nc") for name in ("whole", "bare"))
    for name, frame in fit.impute().items():
        pd.testing.assert_frame_equal(whole.impute()[name], frame)
    assert str(whole) == str(fit)
    with pytest.warns(pj.DataWarning, match="Pass their own as lower_limits="):
        widest = bare.transform(DATA.blocks)
    xr.testing.assert_allclose(widest, fit.transform(DATA.blocks, lower_limits={"a": -1}))
    with xr.open_dataset(tmp_path / "bare.nc") as dataset:
        assert "subject" not in dataset.dims


def test_a_censored_value_has_the_log_probability_of_its_tail(fit):
    new = fit.reconstruct("a")
    prediction = stats.norm(new["estimate"], new["sd"])
    expected = np.where(BELOW, prediction.logcdf(LOWER["a"]), prediction.logpdf(A))
    np.testing.assert_allclose(fit.log_density({"a": A})["a"], expected)
    found = fit.log_density({"a": A}, lower_limits={"a": np.nan}, upper_limits={"a": 1})["a"]
    np.testing.assert_allclose(found, np.where(A >= 1, prediction.logsf(1), prediction.logpdf(A)))
    with pytest.raises(ValueError, match="values has no such block"):
        fit.log_density({"a": A}, lower_limits={"b": 0})


def test_replicates_are_censored_as_the_data_are_and_a_right_model_passes(fit):
    check = fit.predictive_check(replicates=60, keep_replicates=True, n_jobs=1)
    assert check.ok
    gaps = (check.replicates["a"].values - LOWER["a"].to_numpy())[:, A.notna()]
    assert gaps.min() > -1e-9
    assert (gaps < 1e-9).mean() == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("given", ["covariates", "features"])
def test_deviations_are_standard_normal_with_the_censored_cells(fit, given):
    z = fit.deviations(given=given)["a"].values
    assert np.nanmean(z) == pytest.approx(0, abs=0.05)
    assert np.nanstd(z) == pytest.approx(1, abs=0.05)
    assert np.nanmean(z < -1.96) == pytest.approx(0.025, abs=0.01)


def test_harmonised_data_have_lost_the_sites_limits():
    data, lower = censored(n=300, sites=2)
    first = data.design["site"] == data.design["site"].iloc[0]
    limits = {"a": (data.blocks["a"] * 0 + lower["a"]).where(first, axis=0)}
    fit = pj.ProJIVE(data.blocks, **data.design, lower_limits=limits).fit()
    values = fit.harmonize()["a"]
    z = (values - values.mean()) / values.std()
    assert stats.ks_2samp(z[first].values.ravel(), z[~first].values.ravel()).statistic < 0.06


def test_cross_validation_predicts_the_values_as_they_are_recorded(fit):
    def r2(blocks, **limits):
        model = pj.ProJIVE(blocks, **DATA.ranks, **limits)
        return pj.cross_validate(model, 3, splits=1, n_jobs=1).r2

    with pytest.warns(pj.DataWarning, match="pile up"):
        put_in = r2(RECORDED)
    with_limits = r2(RECORDED, lower_limits=LOWER)
    assert (np.asarray(with_limits) > np.asarray(put_in) - 0.005).all()
    assert (np.asarray(with_limits) < np.asarray(r2(DATA.blocks))).all()


def test_an_effect_is_not_shrunk_by_censoring():
    data, lower = censored(0.45, n=600, effect=0.8)
    whole, fit = (
        pj.ProJIVE(data.blocks, **data.ranks, **data.design, lower_limits=x).fit()
        for x in (None, lower)
    )
    found, expected = (x.feature_effects["a"]["estimate"].values for x in (fit, whole))
    assert np.vdot(found, expected) / np.vdot(expected, expected) == pytest.approx(1, abs=0.1)


def test_the_summary_the_parts_and_the_report_know_what_is_censored(fit):
    assert f"{BELOW.sum():,} values censored, in 12 features" in str(fit)
    assert (np.isnan(fit.decompose("a")["residual"].values) == BELOW | A.isna()).all(axis=None)
    table = sections.data(fit)["table"]
    assert (table[0][-1], table[1][-1]) == (
        "censored values",
        f"{BELOW.sum() / A.count().sum():.1%}",
    )


def test_the_ranks_and_the_transformer_take_limits():
    assert pj.select_ranks(RECORDED, lower_limits=LOWER).ranks == DATA.ranks
    with pytest.raises(ValueError, match="has censored values"):
        pj.select_ranks(RECORDED, method="bic", lower_limits=LOWER)
    table = pd.concat(RECORDED.values(), axis=1)
    columns = {name: list(x.columns) for name, x in RECORDED.items()}
    scores = [
        pj.ProJIVETransformer(
            columns, noise="diagonal", scale=scale, method="em", lower_limits=LOWER
        )
        .fit(table)
        .score(table)
        for scale in (False, True)
    ]
    assert scores[0] == pytest.approx(scores[1], abs=1e-4)


def test_a_likelihood_of_the_users_own_is_refused_for_a_censored_block():
    model = pj.ProJIVE(RECORDED, **DATA.ranks, lower_limits=LOWER)
    with pm.Model(), pytest.raises(ValueError, match=r"use pm\.Censored there"):
        model.build(custom_blocks=["a"])


def test_a_feature_that_never_changes_has_one_imputed_value_for_a_person():
    data = censored(n=60, visits=3)[0]
    person = data.design["person"]
    height = np.random.default_rng(0).normal(size=60)[pd.factorize(person)[0]]
    blocks = data.blocks | {"a": data.blocks["a"].assign(height=height)}
    fit = pj.ProJIVE(blocks, **data.design, lower_limits={"a": {"height": -0.5}}).fit()
    mean, sd = (fit.impute(statistic=x)["a"]["height"][height <= -0.5] for x in ("mean", "sd"))
    assert (mean < -0.5).all()
    assert (mean.groupby(person).nunique() == 1).all()
    assert (sd.groupby(person).nunique() == 1).all()
