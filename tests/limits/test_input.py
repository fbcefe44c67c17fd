"""Limits as users give them, and tables as laboratories write them."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import pmjive as pj
from tests import support
from tests.limits.studies import censored, implied, recorded

DATA, LOWER = censored()
BLOCKS = DATA.blocks
A = BLOCKS["a"]


def fitted(blocks=BLOCKS, **options):
    return pj.ProJIVE(blocks, **DATA.ranks | options).fit("variational")


def test_a_number_a_series_and_a_table_in_any_order_say_the_same():
    by_cell = pd.DataFrame(-0.3, A.index, A.columns)
    forms = [-0.3, by_cell.iloc[0][::-1], by_cell.iloc[::-1, ::-1], by_cell.to_numpy()]
    forms += [by_cell.iloc[0].to_dict(), [-0.3] * A.shape[1]]
    first, *others = (fitted(lower_limits={"a": form}) for form in forms)
    for other in others:
        np.testing.assert_array_equal(other.scores, first.scores)


def test_limits_by_cell_follow_their_subjects_where_blocks_differ_in_those():
    limits = A * 0 + np.linspace(-1, 0, len(A))[:, None]
    blocks = {"b": BLOCKS["b"], "a": A.iloc[:20:-1]}
    for form in (limits, limits.iloc[:20:-1].to_numpy()):
        sd = fitted(blocks, lower_limits={"a": form}).impute(statistic="sd")["a"]
        assert ((sd > 0) == (limits >= A)).iloc[21:].all(axis=None)


@pytest.mark.parametrize("stand_in", [-np.inf, -999.0, -50.0])
def test_what_a_censored_cell_holds_is_not_read(stand_in):
    blocks = {k: x.mask(x <= LOWER[k], stand_in) for k, x in BLOCKS.items()}
    expected = fitted(recorded(BLOCKS, LOWER), lower_limits=LOWER).scores
    np.testing.assert_array_equal(fitted(blocks, lower_limits=LOWER).scores, expected)


def test_a_limit_is_met_in_single_precision_and_after_rounding():
    at_limits = recorded(BLOCKS, LOWER)
    nudged = {k: x + 1e-14 * x.abs() for k, x in at_limits.items()}
    for blocks in (nudged, {k: x.astype("float32") for k, x in at_limits.items()}):
        sd = fitted(blocks, lower_limits=LOWER).impute(statistic="sd")["a"]
        assert ((sd > 0) == (LOWER["a"] >= A)).all(axis=None)


@pytest.mark.parametrize("limits", [np.nan, -1e300, pd.Series(dtype=float)])
def test_limits_that_censor_nothing_change_nothing(limits):
    fit = pj.ProJIVE(BLOCKS, **DATA.ranks, lower_limits={"a": limits}).fit()
    np.testing.assert_array_equal(fit.scores, pj.ProJIVE(BLOCKS, **DATA.ranks).fit().scores)


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e3), st.floats(-1e3, 1e3), st.booleans(), st.integers(0, 99))
def test_units_sign_and_order_do_not_matter(unit, origin, mirrored, seed):
    slope = -unit if mirrored else unit
    blocks = {k: (origin + slope * x).sample(frac=1, random_state=seed) for k, x in BLOCKS.items()}
    limits = {k: origin + slope * x for k, x in LOWER.items()}
    fit = fitted(blocks, scale=True, **{"upper_limits" if mirrored else "lower_limits": limits})
    expected = fitted(scale=True, lower_limits=LOWER)
    np.testing.assert_allclose(implied(fit), implied(expected), atol=5e-3)
    back = (fit.impute()["a"].loc[A.index] - origin) / slope
    np.testing.assert_allclose(back, expected.impute()["a"], atol=5e-3 * A.std().max())


def test_centring_and_scaling_are_tobins_regression():
    age = pd.DataFrame({"age": np.linspace(20, 80, len(A))}, A.index)
    blocks = BLOCKS | {"a": A + 0.03 * age.to_numpy()}
    blocks["a"].iloc[:9, 0] = np.nan
    values = blocks["a"].iloc[9:, 0]
    limit = values.median()
    fit = fitted(blocks, covariates=age, scale=True, lower_limits={"a": {values.name: limit}})

    def loss(theta):
        cells = stats.norm(theta[0] + theta[1] * age["age"].iloc[9:] / 50, np.exp(theta[2]))
        return -np.where(values <= limit, cells.logcdf(limit), cells.logpdf(values)).sum()

    intercept, slope, log_sd = optimize.minimize(loss, np.zeros(3)).x
    found = fit.preprocessing["a"].isel(feature=0)
    assert found["scale"] == pytest.approx(np.exp(log_sd) * np.sqrt(111 / 110), rel=1e-3)
    steps = fit._state.preprocessing
    expected = intercept + slope * age["age"] / 50
    np.testing.assert_allclose(
        fit._state.cohort.design @ steps.coefficients[:, 0], expected, atol=1e-3
    )


def test_a_class_that_is_wholly_censored_gets_a_finite_effect():
    group = pd.DataFrame({"group": ["x", "y"] * 60}, A.index)
    blocks = BLOCKS | {
        "a": A.assign(**{A.columns[0]: A.iloc[:, 0] - 100 * (group["group"] == "y")})
    }
    fit = fitted(blocks, covariates=group, lower_limits={"a": {A.columns[0]: -20}})
    assert fit.converged
    assert np.isfinite(fit.impute()["a"]).all(axis=None)


@pytest.mark.parametrize(
    ("n_measured", "words"), [(0, "set aside"), (2, "set aside"), (4, "nearly all")]
)
def test_a_feature_that_is_nearly_all_censored_is_named_and_harms_no_other(n_measured, words):
    name = A.columns[0]
    limits = LOWER | {"a": LOWER["a"].copy()}
    limits["a"][name] = A[name].nlargest(n_measured + 1).iloc[-1]
    with pytest.warns(pj.DataWarning, match=f"{words}.*{name}"):
        fit = fitted(lower_limits=limits, noise="pooled")
    rest = LOWER | {"a": LOWER["a"].drop(name)}
    without = fitted(BLOCKS | {"a": A.drop(columns=name)}, lower_limits=rest, noise="pooled")
    np.testing.assert_allclose(
        implied(fit)[-13:, -13:], implied(without), atol=0.05 * implied(without).max()
    )
    assert (fit.impute()["a"][name] <= limits["a"][name]).sum() == len(A) - n_measured


def test_a_limit_far_in_the_tail_stays_finite():
    fit = fitted(lower_limits=LOWER)
    far = {"a": A.iloc[:3] * np.nan}
    far["a"].iloc[:, 0] = -1e4
    assert np.isfinite(fit.transform(far, lower_limits={"a": -1e4})["estimate"]).all()
    density = fit.log_density(far, lower_limits={"a": -1e4})["a"].iloc[:3, 0]
    assert np.isfinite(density).all()
    assert (density < -1e6).all()


def test_data_in_passes_give_the_fit_of_data_in_memory(monkeypatch):
    arrays = {k: x.to_numpy() for k, x in BLOCKS.items()}
    limits = {"a": A.to_numpy() * 0 + np.linspace(-1, 0, len(A))[:, None]}
    expected = fitted(arrays, lower_limits=limits)
    monkeypatch.setattr("pmjive.data.subjects.cohort._CHUNK_CELLS", 14 * 50)
    monkeypatch.setattr("pmjive.solvers.variational.inputs.SAMPLE_CELLS", 0)
    monkeypatch.setattr("pmjive.solvers.variational.inputs.SAMPLE_ROWS", 80)
    fit = fitted({k: da.from_array(x) for k, x in arrays.items()}, lower_limits=limits)
    assert fit.elbo == pytest.approx(expected.elbo, abs=0.5)
    np.testing.assert_allclose(fit.impute()["a"], expected.impute()["a"], atol=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lower_limits": 0.5}, "must be a dict from a block"),
        ({"lower_limits": {"c": 0.5}}, "'c'"),
        ({"lower_limits": {"a": "<0.5"}}, "must be a number, a Series"),
        ({"lower_limits": {"a": True}}, "must be a number, a Series"),
        ({"lower_limits": {"a": pd.Series({"other": 1})}}, "the block lacks: 'other'"),
        ({"lower_limits": {"a": A.iloc[:, 0]}}, "A Series is by feature"),
        ({"lower_limits": {"a": A.iloc[0].astype(str)}}, "parse_limits"),
        ({"lower_limits": {"a": A.iloc[1:]}}, "no row for 1 subject"),
        ({"lower_limits": {"a": [1, 2]}}, "give a limit for each"),
        ({"lower_limits": {"a": A.to_numpy()[1:]}}, "one for each of the block's"),
        ({"lower_limits": {"a": 1}, "upper_limits": {"a": 1}}, "not below the upper"),
        ({"lower_limits": {"a": 1e6}}, "censored, with fewer than 3.*in its own units"),
        ({"upper_limits": {"a": 1}, "family": "t"}, "Only Gaussian blocks"),
    ],
)
def test_limits_that_cannot_be_meant_are_refused(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pj.ProJIVE(BLOCKS, **options)


def test_forgotten_limits_are_noticed_at_either_end_and_given_ones_are_not():
    blocks = {"a": A.clip(lower=0), "b": BLOCKS["b"].clip(upper=0.5)}
    with pytest.warns(pj.DataWarning) as caught:
        pj.ProJIVE(blocks)
    first, second = (str(x.message) for x in caught)
    assert "'a'" in first
    assert "give lower_limits=" in first
    assert "give upper_limits=" in second
    pj.ProJIVE(blocks, lower_limits={"a": 0}, upper_limits={"b": 0.5})


@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.round(5 * x).clip(lower=0),  # counts
        lambda x: x.rank(pct=True).mul(4).round().clip(lower=2) / 4,  # ratings
        lambda x: (x**2).round(1),  # rounding, where the density is highest
        lambda x: x.clip(lower=x.quantile(0.03), axis=1),  # too few to matter
        lambda x: x.clip(lower=[0] * 3 + [-np.inf] * 5),  # amounts that can be 0
    ],
)
def test_other_ties_are_not_taken_for_limits(change, recwarn):
    pj.ProJIVE(BLOCKS | {"a": change(A / A.std())})
    assert not [x for x in recwarn if "pile up" in str(x.message)]


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("name", "piles"),
    [
        ("kola", True),
        ("nhanes_phthalates", True),
        ("aomic_piop2", False),
        ("ucla_cnp", False),
        ("breast_tcga_mixomics", False),
        ("fcon1000", False),
        ("nutrimouse", False),
        ("tcga_brca_rjive", False),
        ("rosmap", False),
    ],
)
def test_real_non_detects_are_noticed_and_ordinary_data_are_not(name, piles, recwarn):
    pj.ProJIVE(support.real_blocks(name), scale=True)
    assert any("pile up" in str(x.message) for x in recwarn) == piles


@pytest.mark.parametrize(
    ("text", "value", "lower", "upper"),
    [
        ("<0.5", 0.5, 0.5, 2000),
        ("< 0,5", 0.5, 0.5, 2000),
        ("≤\u00a05e-1", 0.5, 0.5, 2000),
        (">1000", 1000, 0.2, 1000),
        (">= 1.000,5", 1000.5, 0.2, 1000.5),
        ("1,200.5", 1200.5, 0.2, 2000),
        ("<LOD", 0.2, 0.2, 2000),
        (" n.d. ", 0.2, 0.2, 2000),
        ("ND", 0.2, 0.2, 2000),
        ("BLQ", 0.2, 0.2, 2000),
        ("Not detected", 0.2, 0.2, 2000),
        (">ULOQ", 2000, 0.2, 2000),
        (0, 0.2, 0.2, 2000),
        ("N/A", np.nan, 0.2, 2000),
        (None, np.nan, 0.2, 2000),
    ],
)
def test_a_laboratorys_entry_becomes_a_value_and_its_limits(text, value, lower, upper):
    table = pd.DataFrame({"x": [text, 3.5]}, ["s1", "s2"], dtype=object)
    for log, function in ((False, np.array), (True, np.log)):
        parsed = pj.parse_limits(table, lower=0.2, upper=pd.Series({"x": 2000}), log=log)
        found = [x.loc["s1", "x"] for x in parsed]
        np.testing.assert_allclose(found, function([value, lower, upper]))


def test_a_measured_value_at_anothers_limit_stays_measured():
    values, lower, _ = pj.parse_limits(pd.DataFrame({"x": ["<0.5", "0.5", "<1", "0.7"]}))
    assert (values <= lower)["x"].tolist() == [True, False, True, False]


@pytest.mark.parametrize(
    ("others", "decimal", "value"),
    [(["0,5"], None, 1.25), (["0.5"], None, 1250), ([], ",", 1.25), ([], ".", 1250)],
)
def test_one_comma_before_three_digits_is_read_as_the_table_shows(others, decimal, value):
    table = pd.DataFrame({"x": ["1,250", *others]})
    assert pj.parse_limits(table, decimal=decimal).values.iloc[0, 0] == value


@pytest.mark.parametrize(
    ("column", "options", "words"),
    [
        (["1", "ND"], {}, "'ND' at subject 1, feature 'x', which states no limit. Give lower="),
        (["1", "<0.5 ng/mL"], {}, "without any unit"),
        (["1", "1,2,3"], {}, "no number"),
        (["1", "1,250"], {}, "Give decimal="),
        (["0,5", "1.250"], {}, "Give decimal="),
        (["1", "0"], {"log": True}, "no logarithm"),
        (["1"], {"lower": {"y": 1}}, "lower names 'y'"),
    ],
)
def test_an_entry_that_cannot_be_read_is_named(column, options, words):
    with pytest.raises(ValueError, match=words):
        pj.parse_limits(pd.DataFrame({"x": column}), **options)


@pytest.mark.parametrize("text", ["<0.5", "< 0,5", ">1000", "<LOD", "ND", "BLQ"])
def test_text_given_straight_to_the_model_names_the_helper(text):
    table = A.astype(object)
    table.iloc[3:, 1] = text
    with pytest.raises(ValueError, match=r"pmjive\.parse_limits"):
        pj.ProJIVE(BLOCKS | {"a": table})


def test_parsed_tables_give_the_fit_of_their_numbers():
    limits = np.exp(LOWER["a"])
    text = np.exp(A).map(repr).mask(LOWER["a"] >= A, "<" + limits.map(repr), axis=1)
    values, lower, upper = pj.parse_limits(BLOCKS | {"a": text}, log=["a"])
    assert list(lower) == ["a"]
    fit = fitted(values, lower_limits=lower, upper_limits=upper)
    np.testing.assert_allclose(fit.scores, fitted(lower_limits={"a": LOWER["a"]}).scores, atol=1e-6)
