import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr

import pmjive as pj
from tests import support


@pytest.fixture
def covariates(holey):
    rng, subjects = np.random.default_rng(0), holey.complete["a"].index
    table = {
        "age": rng.uniform(50, 90, 120),
        "site": rng.choice(list("xyz"), 120),
        "smokes": rng.random(120) < 0.4,
    }
    return pd.DataFrame(table, subjects)


@pytest.fixture
def blocks(holey, covariates):
    effect = 0.1 * covariates["age"] + (covariates["site"] == "y")
    return {name: block.add(effect[block.index], axis=0) for name, block in holey.blocks.items()}


def fitted(blocks, covariates):
    return pj.ProJIVE(
        blocks, joint_rank=1, individual_ranks=1, scale=True, covariates=covariates
    ).fit("em")


def test_covariates_are_regressed_out_before_scaling_and_aligned_by_label(blocks, covariates):
    def regression(column):
        return smf.ols("y ~ age + site + smokes", covariates.assign(y=column)).fit()

    extra = pd.DataFrame({"age": [np.nan], "site": ["w"], "smokes": [True]}, ["stranger"])
    fit = fitted(blocks, pd.concat([extra, covariates[::-1]]))
    residuals = {
        name: block.apply(lambda x: regression(x).resid.reindex(x.index))
        for name, block in blocks.items()
    }
    xr.testing.assert_allclose(fit.scores, fitted(residuals, None).scores, atol=1e-5)
    found, expected = (
        fit.preprocessing["b"].sel(feature="b_x3"),
        regression(blocks["b"]["b_x3"]).params,
    )
    assert found["intercept"] == pytest.approx(expected["Intercept"])
    assert found["coefficients"].sel(term="age") == pytest.approx(expected["age"])
    assert found["coefficients"].sel(term="site[y]") == pytest.approx(expected["site[T.y]"])


def test_the_coefficients_apply_to_new_subjects(blocks, covariates):
    fit = fitted(blocks, covariates)
    one = {name: block.loc[[blocks["b"].index[0]]] for name, block in blocks.items()}
    found = fit.transform(one, covariates=covariates)["estimate"]
    xr.testing.assert_allclose(found, fit.scores.sel(subject=found["subject"]))

    slopes = {k: x["coefficients"].sel(term="age").values for k, x in fit.preprocessing.items()}
    older = covariates.assign(age=covariates["age"] + 10)
    before = fit.predict(one, "b", covariates=covariates)["estimate"]
    after = fit.predict({"a": one["a"] + 10 * slopes["a"]}, "b", covariates=older)["estimate"]
    np.testing.assert_allclose((after - before)[0], 10 * slopes["b"])


def test_redundant_covariates_and_far_origins_change_nothing(blocks, covariates):
    more = covariates.assign(
        age=covariates["age"] + 1e9, months=12 * (covariates["age"] + 1e9 - 1e9), one=1
    )
    assert fitted(blocks, more).log_likelihood == pytest.approx(
        fitted(blocks, covariates).log_likelihood, abs=1e-4
    )


def test_a_covariate_that_is_constant_where_a_block_exists_has_no_slope_there(blocks, covariates):
    covariates["scanned"] = covariates.index.isin(blocks["b"].index)
    slopes = fitted(blocks, covariates).preprocessing["b"]["coefficients"]
    np.testing.assert_allclose(slopes.sel(term="scanned"), 0, atol=1e-12)


def test_a_feature_that_is_a_covariate_is_set_aside(blocks, covariates):
    blocks["a"]["years"] = covariates["age"]
    with pytest.warns(pj.DataWarning, match=r"'years' \(fully explained by the covariates\)"):
        fit = fitted(blocks, covariates)
    np.testing.assert_allclose(
        fit.predict(blocks, "a", covariates=covariates)["estimate"][:, -1].sortby("subject"),
        covariates["age"][blocks["b"].index].sort_index(),
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[1:], "no row for 1 subject: 's1'"),
        (lambda x: x.rename(index=str.upper), "differ only in case"),
        (
            lambda x: x.assign(age=x["age"].mask(x["age"] > 55)),
            "'age' is missing.*too many to fill",
        ),
        (lambda x: x.assign(age=np.inf), "'age' is infinite"),
        (lambda x: x.assign(age=x["age"].astype(str).str.replace(".", ",")), "decimal comma"),
        (lambda x: x.assign(name=x.index), "'name' alone makes 119"),
        (lambda x: pd.concat([x, x[:1]]), "duplicate subject labels: 's1'"),
    ],
)
def test_unusable_covariates_are_refused(blocks, covariates, change, message):
    with pytest.raises(ValueError, match=message):
        fitted(blocks, change(covariates))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: None, "regressed out 'age', 'site', 'smokes'; pass"),
        (lambda x: x.drop(columns="site"), "lacks 'site'"),
        (lambda x: x.assign(site="w"), "level 'w', unseen in the fit.*one of 'x', 'y', 'z'"),
        (lambda x: x.assign(age="old"), "'age' was numeric"),
    ],
)
def test_new_subjects_need_the_same_covariates(blocks, covariates, change, message):
    with pytest.raises(ValueError, match=message):
        fitted(blocks, covariates).transform(blocks, covariates=change(covariates))


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x.dt.tz_localize("Asia/Tokyo"),
        lambda x: x.dt.date,
        lambda x: x.dt.to_period("D"),
        lambda x: x - x.min(),
        *(
            lambda x, f=f: x.dt.strftime(f)
            for f in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%Y")
        ),
    ],
)
def test_dates_are_a_trend_in_days_also_for_new_subjects(blocks, covariates, form, tmp_path):
    days = pd.Series(np.random.default_rng(0).integers(0, 300, 120), covariates.index, name="day")
    days.iloc[0] = 31  # the first of February, which alone could be read either way round
    dates = form(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).to_frame("day")
    fitted(blocks, dates).save(tmp_path / "fit.nc")
    fit, expected = pj.load(tmp_path / "fit.nc"), fitted(blocks, days)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)
    one = {"a": blocks["a"][:1]}
    xr.testing.assert_allclose(
        fit.transform(one, covariates=dates[:1]),
        expected.transform(one, covariates=days),
        atol=1e-5,
    )


def test_text_with_nearly_a_level_for_each_subject_is_doubted(blocks, covariates):
    with pytest.warns(pj.DataWarning, match="'tube' has 70 levels for 120 subjects"):
        fitted(blocks, covariates.assign(tube=[f"t{i % 70}" for i in range(120)]))


def test_missing_covariates_take_the_average_and_cost_no_subject(blocks, covariates):
    holes = covariates.drop(columns="smokes")
    holes.iloc[3, 0] = holes.iloc[5, 1] = np.nan
    by_hand = pd.get_dummies(holes["site"].dropna(), drop_first=True, dtype=float)
    by_hand = holes[["age"]].join(by_hand)
    with pytest.warns(pj.DataWarning, match="is missing for 1 subject.*They are kept") as caught:
        fit = fitted(blocks, holes)
    assert len(caught) == 2
    xr.testing.assert_allclose(
        fit.scores, fitted(blocks, by_hand.fillna(by_hand.mean())).scores, atol=1e-5
    )


@pytest.mark.parametrize("site", ["x", "z"])
def test_a_level_that_a_block_never_saw_is_named_where_it_matters(
    blocks, covariates, site, tmp_path
):
    there = covariates.index[covariates["site"] == site]
    fit = fitted(blocks | {"b": blocks["b"].drop(there, errors="ignore")}, covariates)
    said = f"'b' had no measurement where 'site' is '{site}'"
    assert said in repr(fit)
    with pytest.warns(pj.DataWarning, match=said):
        fit.impute()
    fit.save(tmp_path / "fit.nc", include_subjects=False)
    loaded = pj.load(tmp_path / "fit.nc")
    with pytest.warns(pj.DataWarning, match=f"{said}.*{len(there)} subjects"):
        loaded.predict({"a": blocks["a"]}, "b", covariates=covariates)
    loaded.predict({"a": blocks["a"].drop(there)}, "b", covariates=covariates)


def test_the_same_holds_for_a_site_coded_as_a_number(blocks, covariates):
    covariates["away"] = (~covariates.index.isin(blocks["b"].index)).astype(int)
    with pytest.warns(pj.DataWarning, match="no measurement except where 'away' is 0"):
        fitted(blocks, covariates).impute()


@pytest.mark.parametrize("first", ["1950-01-01", "1925-01-01", "1975-01-01"])
def test_two_digit_years_stay_in_one_run_for_old_and_new_subjects(pair, first):
    born = pd.Series(pd.date_range(first, periods=40, freq="400D"), pair["a"].index, name="born")
    text = born.dt.strftime("%d/%m/%y")
    fit, expected = (support.fitted(pair, covariates=x) for x in (text, born))
    np.testing.assert_allclose(fit.scores, expected.scores, atol=1e-6)
    last = {"a": pair["a"][-1:]}
    for new in (text, born):
        xr.testing.assert_allclose(
            fit.transform(last, covariates=new), expected.transform(last, covariates=born)
        )


def test_two_digit_years_that_fill_a_century_get_a_warning(pair):
    born = pd.Series(pd.date_range("1920", periods=40, freq="910D"), pair["a"].index, name="born")
    with pytest.warns(pj.DataWarning, match="two-digit years"):
        support.fitted(pair, covariates=born.dt.strftime("%d/%m/%y"))
