"""Predictors as a user meets them: labels, units, new subjects, files, plots and messages."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pmjive as pj
from tests import support

RANKS = {"joint_rank": 2, "individual_ranks": 1}


@pytest.fixture(scope="module")
def data():
    return pj.simulate(120, {"a": 10, "b": 8}, **RANKS, effect=1.5, random_seed=0)


@pytest.fixture(scope="module")
def predictors(data):
    return data.design["predictors"].assign(age=np.random.default_rng(0).normal(60, 8, 120))


@pytest.fixture(scope="module")
def fit(data, predictors):
    return pj.ProJIVE(data.blocks, **RANKS, scale=True, predictors=predictors).fit()


@pytest.fixture(scope="module")
def trial():
    ranks = {"joint_rank": 1, "individual_ranks": 0}
    data = pj.simulate(80, {"a": 8, "b": 6}, **ranks, visits=3, effect_on_change=0.8, random_seed=0)
    return data, pj.ProJIVE(data.blocks, **data.design).fit()


def test_terms_are_named_as_covariates_are_and_rates_end_in_time(fit, trial):
    assert fit.effects["estimate"].dims == ("term", "component")
    assert fit.effects["group_p_value"].dims == ("term", "group")
    assert fit.effects["term"].values.tolist() == ["arm[treated]", "age"]
    assert fit.feature_effects["b"]["sd"].dims == ("term", "feature")
    assert trial[1].effects["term"].values.tolist() == ["arm[treated]", "arm[treated]:time"]


@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.integers(0, 100))
def test_units_and_order_change_only_what_they_must(data, predictors, fit, unit, shift, seed):
    order = np.random.default_rng(seed).permutation(120)
    other = predictors.assign(age=predictors["age"] * unit + shift).iloc[order, ::-1]
    blocks = data.blocks | {"a": data.blocks["a"] * unit}
    refit = pj.ProJIVE(blocks, **RANKS, scale=True, predictors=other).fit()
    per_unit = xr.DataArray([1, unit], coords={"term": ["arm[treated]", "age"]})
    found = refit.effects.sel(term=per_unit["term"])
    np.testing.assert_allclose(found["estimate"] * per_unit, fit.effects["estimate"], atol=2e-3)
    np.testing.assert_allclose(found["group_p_value"], fit.effects["group_p_value"], atol=2e-3)
    on_features = refit.feature_effects["a"].sel(term=per_unit["term"]) * per_unit / unit
    xr.testing.assert_allclose(on_features, fit.feature_effects["a"], atol=2e-3)


def test_the_other_reference_level_turns_the_sign(data, predictors, fit):
    arm = pd.Categorical(predictors["arm"], ["treated", "control"])
    refit = pj.ProJIVE(
        data.blocks, **RANKS, scale=True, predictors=predictors.assign(arm=arm)
    ).fit()
    turned = refit.effects["estimate"].sel(term="arm[control]")
    np.testing.assert_allclose(-turned, fit.effects["estimate"][0], atol=2e-3)


def test_a_rotation_turns_the_effects_and_keeps_the_group_tests(fit):
    rotated = fit.rotate("principal")
    assert np.abs(rotated.effects["estimate"] - fit.effects["estimate"]).max() > 0.05
    np.testing.assert_allclose(rotated.effects["group_p_value"], fit.effects["group_p_value"])
    through = [x.effects["estimate"].values @ support.stacked(x)[0].T for x in (fit, rotated)]
    np.testing.assert_allclose(*through, atol=1e-10)


def test_a_subject_without_data_has_the_scores_that_the_predictors_expect(data, predictors, fit):
    empty = pd.DataFrame(np.nan, ["x", "y"], data.blocks["a"].columns)
    empty.iloc[:, 0] = data.blocks["a"].iloc[0, 0]
    new = pd.DataFrame({"arm": ["control", "treated"], "age": 60.0}, empty.index)
    predicted = fit.predict({"a": empty}, "b", predictors=new)["estimate"].diff("subject")[0]
    effect = fit.feature_effects["b"]["estimate"][0]
    assert np.corrcoef(predicted, effect)[0, 1] > 0.9
    again = fit.transform(data.blocks, predictors=predictors)["estimate"]
    np.testing.assert_allclose(again, fit.scores, atol=1e-6)


def test_a_forecast_can_move_people_to_another_arm(trial):
    _, fit = trial
    people = fit.forecast([4.0])["person"].values
    forecasts = [
        fit.forecast([4.0], predictors=pd.DataFrame({"arm": arm}, people))["estimate"]
        for arm in ("control", "treated")
    ]
    level, rate = fit.effects["estimate"].values
    expected = np.broadcast_to(level + 4 * rate, forecasts[0].shape)
    np.testing.assert_allclose(forecasts[1] - forecasts[0], expected, rtol=1e-6)


@pytest.mark.parametrize("include_subjects", [True, False])
def test_a_file_keeps_the_effects(data, predictors, fit, include_subjects, tmp_path):
    fit.save(tmp_path / "fit.nc", include_subjects=include_subjects)
    loaded = pj.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.effects, fit.effects)
    xr.testing.assert_identical(loaded.feature_effects["a"], fit.feature_effects["a"])
    scores = [x.transform(data.blocks, predictors=predictors) for x in (loaded, fit)]
    xr.testing.assert_allclose(*scores)
    with xr.open_dataset(tmp_path / "fit.nc") as file:
        assert ("predictors" in file) == include_subjects


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda x: {"predictors": x, "covariates": x[["age"]]}, "'age' is in both"),
        (lambda x: {"predictors": x, "site": x["arm"]}, "is fixed by the sites"),
        (lambda x: {"predictors": x.assign(months=12 * x["age"])}, "by the other predictors"),
        (
            lambda x: {"predictors": x, "covariates": x[["age"]].add_prefix("x")},
            "by the covariates",
        ),
        (lambda x: {"predictors": x.assign(arm="treated")}, "the same value for every subject"),
        (lambda x: {"predictors": x[[]]}, "has no columns"),
    ],
)
def test_predictors_that_can_have_no_effect_are_refused(data, predictors, arguments, words):
    with pytest.raises(ValueError, match=words):
        pj.ProJIVE(data.blocks, **arguments(predictors)).fit()


def test_a_predictor_that_the_sites_nearly_fix_gets_a_warning(data, predictors):
    site = predictors["age"].rank() // 10
    with pytest.warns(pj.DataWarning, match="'age' hardly varies apart from the sites"):
        pj.ProJIVE(data.blocks, **RANKS, predictors=predictors[["age"]], site=site).fit()


def test_new_subjects_need_predictors_just_if_the_fit_had_them(data, predictors, fit):
    with pytest.raises(ValueError, match="pass these subjects' values as predictors="):
        fit.transform(data.blocks)
    plain = pj.ProJIVE(data.blocks, **RANKS).fit("em")
    with pytest.raises(ValueError, match="leave predictors= out"):
        plain.transform(data.blocks, predictors=predictors)
    assert not hasattr(plain, "effects")


def test_associate_has_the_errors_of_least_squares_and_points_to_effects(predictors, fit):
    marker = pd.Series(np.random.default_rng(1).normal(size=120), predictors.index, name="marker")
    row = pj.associate(fit, marker, components=["joint_1"]).iloc[0]
    scores = sm.add_constant(fit.scores.sel(component="joint_1").values)
    theirs = sm.OLS(marker.to_numpy(), scores).fit()
    assert row["se"] == pytest.approx(theirs.bse[1])
    assert [row["lower"], row["upper"]] == pytest.approx(theirs.conf_int()[1])
    with pytest.warns(pj.DataWarning, match="effects"):
        pj.associate(fit, predictors["age"])


def test_a_simulated_effect_is_the_difference_between_the_arms():
    plain, moved = (
        pj.simulate(50, [4, 4], **RANKS, effect=size, random_seed=0) for size in (0.0, 2.0)
    )
    shift = pd.Series((moved.scores - plain.scores).values[:, 0])
    by_arm = shift.groupby(moved.design["predictors"]["arm"].to_numpy()).mean()
    assert by_arm["treated"] - by_arm["control"] == pytest.approx(2.0)
    with pytest.raises(ValueError, match="effect_on_change needs visits"):
        pj.simulate(50, [4, 4], **RANKS, effect_on_change=1.0)


def test_the_forest_plot_draws_each_estimate(fit):
    ax = pj.plots.effects(fit, terms=["arm[treated]"])
    drawn = [container.lines[0].get_xdata()[0] for container in ax.containers]
    np.testing.assert_allclose(np.array(drawn, float), fit.effects["estimate"][0])
    with pytest.raises(ValueError, match="terms must be some of"):
        pj.plots.effects(fit, terms=["arm"])


def test_the_groups_trajectories_part_by_the_effects(trial, fit):
    control, treated = pj.plots.group_trajectories(trial[1], "joint_1").lines
    level, rate = trial[1].effects["estimate"].sel(component="joint_1").values
    gap = treated.get_ydata() - control.get_ydata()
    np.testing.assert_allclose(gap, level + rate * control.get_xdata(), atol=1e-8)
    with pytest.raises(ValueError, match="person= and time="):
        pj.plots.group_trajectories(fit, "joint_1")


def test_the_report_speaks_of_association(trial, tmp_path):
    pj.write_report(trial[1], tmp_path / "page.html")
    page = " ".join((tmp_path / "page.html").read_text().split())
    assert "Having arm treated rather than control is associated with a" in page
    assert " causes " not in page
