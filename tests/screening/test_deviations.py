"""z-scores and outliers, against dense algebra, hidden cells and their nominal rates."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pmjive as pj
from pmjive.screening import held_out, outliers
from tests import support
from tests.combinations import cells

RANKS = {"joint_rank": 2, "individual_ranks": 1}


def side_by_side(z):
    return np.hstack([x.values for x in z.values()])


def halves(blocks, n):
    return ({name: x[rows] for name, x in blocks.items()} for rows in np.s_[:n, n:])


@pytest.fixture(scope="module")
def cohort():
    data = pj.simulate(700, {"a": 12, "b": 9}, **RANKS, missing_cells=0.05, random_seed=0)
    old, new = halves(data.blocks, 200)
    return pj.ProJIVE(old, scale=True).fit(), old, new


def test_a_point_estimates_scores_are_those_of_the_dense_precision(cohort):
    _, old, new = cohort
    fit = pj.ProJIVE(old, **RANKS).fit("em")
    loadings, noise = support.stacked(fit)
    covariance = loadings @ loadings.T + np.diag(noise)
    centre = np.nanmean(support.joined(old), axis=0) + np.concatenate(list(fit.mean.values()))
    residuals = support.joined(new) - centre
    plain = side_by_side(fit.deviations(new))
    np.testing.assert_allclose(plain, residuals / np.sqrt(covariance.diagonal() * 201 / 199))
    for z, row in zip(
        side_by_side(fit.deviations(new, given="features"))[:20], residuals, strict=False
    ):
        seen = ~np.isnan(row)
        precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
        expected = precision @ row[seen] / np.sqrt(precision.diagonal() * 204 / 196)
        np.testing.assert_allclose(z[seen], expected)


@pytest.mark.parametrize("visits", ["rows", "time"])
def test_a_cell_given_the_others_is_about_its_prediction_when_hidden(visits):
    study = cells.study(cells.Cell(visits, site=True, covariates=True))
    fit = study.model().fit()
    design = (
        study.design | {"person": "new " + study.design["person"]}
        if visits == "time"
        else study.design
    )
    blocks = {name: x + 0.1 for name, x in study.blocks.items()}
    z = fit.deviations(blocks, given="features", **design)["b"].values
    hidden = blocks | {"b": blocks["b"].copy()}
    last = slice(2, None, 3)
    hidden["b"].iloc[last, 0] = np.nan
    rows = fit._new(
        hidden,
        design["covariates"],
        "",
        visits={x: design.get(x) for x in ("person", "time", "site")},
    )
    predicted = pj.results.tables.cells(fit._state, rows, 1)
    expected = (blocks["b"].to_numpy() - predicted["estimate"]) / predicted["sd"]
    np.testing.assert_allclose(z[last, 0], expected[last, 0], atol=0.06)


def test_later_visits_do_not_change_a_score():
    study = cells.study(cells.Cell("time"))
    fit = study.model().fit()
    design = study.design | {"person": "new " + study.design["person"]}
    blocks = {name: x + 0.1 for name, x in study.blocks.items()}
    later = {name: x.add(np.arange(len(x)) % 3 == 1, axis=0) for name, x in blocks.items()}
    before, after = (fit.deviations(x, given="features", **design)["b"] for x in (blocks, later))
    np.testing.assert_allclose(before[::3], after[::3])
    assert np.abs(before[2::3] - after[2::3]).mean() > 0.05


@pytest.mark.parametrize("kind", ["covariates", "features"])
def test_new_subjects_scores_are_standard_normal(cohort, kind):
    fit, _, new = cohort
    z = side_by_side(fit.deviations(new, given=kind))
    assert (np.isnan(z) == np.isnan(support.joined(new))).all()
    assert np.nanstd(z) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "ordinal", "t"])
def test_so_are_other_families(family):
    data = pj.simulate(
        500, {"a": 8, "b": 8}, joint_rank=1, individual_ranks=0, family={"b": family}, random_seed=0
    )
    old, new = halves(data.blocks, 250)
    fit = pj.ProJIVE(old, **data.ranks, family={"b": family}).fit()
    for kind in ("covariates", "features"):
        assert float(fit.deviations(new, given=kind)["b"].std()) == pytest.approx(1, abs=0.06)


def test_fitted_subjects_are_not_flattered_even_if_given_again():
    data = pj.simulate(40, [60, 60], joint_rank=4, individual_ranks=2, random_seed=0)
    fit = pj.ProJIVE(data.blocks, **data.ranks).fit("em")
    z = fit.deviations(given="features")
    assert side_by_side(z).std() == pytest.approx(1, abs=0.06)
    xr.testing.assert_allclose(fit.deviations(data.blocks, given="features")["block1"], z["block1"])
    renamed = {name: x.rename(index="other {}".format) for name, x in data.blocks.items()}
    assert side_by_side(fit.deviations(renamed, given="features")).std() < 0.85


def test_a_lone_subject_at_a_new_site_is_not_its_own_norm():
    rng = np.random.default_rng(0)
    data = pj.simulate(340, {"a": 10, "b": 10}, **RANKS, random_seed=0)
    site = pd.Series(np.r_[np.arange(300) % 15, 15 + np.arange(40)], data.blocks["a"].index)
    blocks = {name: x + 2 * rng.normal(size=(55, 10))[site] for name, x in data.blocks.items()}
    old, new = halves(blocks, 300)
    fit = pj.ProJIVE(old, **RANKS, site=site).fit()
    assert side_by_side(fit.deviations(new, site=site)).std() == pytest.approx(1, abs=0.12)


@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e3), st.integers(0, 100))
def test_units_and_the_order_of_subjects_change_no_score(cohort, unit, seed):
    fit, old, _ = cohort
    other = {"a": old["a"].sample(frac=1, random_state=seed) * unit + 5, "b": old["b"]}
    z = pj.ProJIVE(other, scale=True).fit().deviations(given="features")["a"]
    expected = fit.deviations(given="features")["a"]
    xr.testing.assert_allclose(z.sel(subject=expected["subject"]), expected, atol=0.02)


def test_outliers_keep_their_level_under_heavy_tails():
    rng = np.random.default_rng(0)
    data = pj.simulate(1400, {"a": 12, "b": 9}, **RANKS, random_seed=0)
    scales = np.sqrt(4 / rng.chisquare(4, (1400, 1)))
    old, new = halves({name: x * scales for name, x in data.blocks.items()}, 400)
    found = pj.ProJIVE(old, **RANKS).fit("em").outliers(new)
    for name in ("p_value", "mismatch_p_value"):
        assert 0.025 < (found[name] < 0.05).mean() < 0.075


def test_each_kind_of_outlier_is_found_with_its_features(cohort):
    fit, old, new = cohort
    odd = {
        name: x.dropna()[:0].reindex(["wild", "far", "apart", "lone"]) for name, x in new.items()
    }
    along = {
        name: x.sel(component="joint_1").values * old[name].std()
        for name, x in fit.loadings.items()
    }
    for name, frame in odd.items():
        frame[:] = old[name].mean().to_numpy()
        frame.loc["far"] += 6 * along[name]
        frame.loc["apart"] += (2.5 if name == "a" else -2.5) * along[name]
    odd["a"].iloc[0, 3] += 8 * old["a"].iloc[:, 3].std()
    odd["b"].loc["lone"] = np.nan
    found = fit.outliers(odd)
    assert found["p_value"].sel(subject="wild", block="a") < 0.001
    assert found["p_value"].sel(subject="wild", block="b") > 0.5
    assert found["feature"].sel(subject="wild", block="a", driver=1) == old["a"].columns[3]
    assert (found["p_value"].sel(subject="far") < 0.01).all()
    assert found["mismatch_p_value"].sel(subject="apart") < 0.01
    assert found["mismatch_p_value"].sel(subject="far") > 0.05
    assert np.isnan(found["mismatch_p_value"].sel(subject="lone"))


def test_a_p_value_is_a_rank_and_goes_on_falling_beyond_the_cohort():
    reference = stats.expon.ppf(np.arange(1, 200) / 200)
    own = outliers.p_values(reference, reference, is_own=True)
    np.testing.assert_allclose(own[:-1], np.arange(199, 1, -1) / 199)
    new = outliers.p_values(np.array([1.0, 9.0]), reference, is_own=False)
    np.testing.assert_allclose(np.log(new), [-1, -9], rtol=0.08)


def test_folds_keep_people_whole_and_share_out_each_site():
    cohort = cells.study(cells.Cell("person", site=True)).model()._problem.prepared.cohort
    fold = pd.Series(held_out.dealt(cohort))
    assert (fold.groupby(cohort.person).nunique() == 1).all()
    assert (pd.crosstab(fold, cohort.site) == 6).all(axis=None)


def test_what_cannot_be_answered_is_refused(cohort, tmp_path):
    fit, _, new = cohort
    with pytest.raises(ValueError, match="given must be"):
        fit.deviations(given="blocks")
    with pytest.raises(ValueError, match="site= goes with new subjects"):
        fit.deviations(site=np.zeros(200))
    fit.save(tmp_path / "norms.nc", include_subjects=False)
    norms = pj.load(tmp_path / "norms.nc")
    xr.testing.assert_allclose(norms.deviations(new)["a"], fit.deviations(new)["a"])
    with pytest.raises(ValueError, match="include_subjects=False"):
        norms.outliers(new)


def test_a_profile_draws_the_subjects_scores(cohort):
    fit, _, new = cohort
    z = fit.deviations(new)
    subject = new["a"].index[4]
    drawn = pj.plots.profile(z, subject).collections[1].get_offsets()[:, 1]
    np.testing.assert_allclose(drawn.filled(np.nan), z["a"][4])
    with pytest.raises(ValueError, match="no subject 'nobody'"):
        pj.plots.profile(z, "nobody")
