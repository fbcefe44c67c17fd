import warnings
from types import MappingProxyType

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import pmjive as pj
from tests import support


@pytest.fixture
def table(holey):
    return pd.concat(holey.blocks.values(), axis=1, sort=False)


def test_the_transformer_gives_the_fits_scores_by_name_or_position(holey, table):
    expected = pj.ProJIVE(holey.blocks, **holey.ranks).fit("em").scores
    named = pj.ProJIVETransformer({k: list(x) for k, x in holey.blocks.items()}, **holey.ranks)
    found = named.set_output(transform="pandas").fit_transform(table)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert list(found.columns) == list(expected["component"].values)
    assert found.index.equals(table.index)
    placed = pj.ProJIVETransformer({"a": slice(0, 7), "b": list(range(7, 16))}, **holey.ranks)
    np.testing.assert_allclose(placed.fit_transform(table.to_numpy()), expected, atol=1e-8)
    with pytest.raises(ValueError, match="which X lacks"):
        named.fit(table.to_numpy())


def test_the_transformer_serves_a_pipeline_and_a_grid_search(holey, table):
    step = pj.ProJIVETransformer({"a": slice(0, 7), "b": slice(7, 16)}, individual_ranks=1)
    pipeline = make_pipeline(step, LinearRegression())
    assert cross_val_score(pipeline, table, holey.scores[:, 0].values, cv=3).mean() > 0.5
    search = GridSearchCV(step, {"joint_rank": [0, 1]}, cv=3).fit(table)
    assert search.best_params_ == {"joint_rank": 1}


def test_scores_and_loadings_go_into_a_mudata_by_name(holey, holey_fit):
    mdata = mudata.MuData({k: anndata.AnnData(holey.blocks[k].iloc[::-1, ::-1]) for k in "ba"})
    pj.annotate_mudata(mdata, holey_fit)
    np.testing.assert_array_equal(
        mdata.obsm["X_projive"][mdata.obs_names == "s7"][0], holey_fit.scores.sel(subject="s7")
    )
    expected = [*holey_fit.loadings["a"].sel(feature="a_x2").values, 0, 0]
    np.testing.assert_array_equal(
        mdata.varm["projive_loadings"][mdata.var_names == "a_x2"][0], expected
    )
    np.testing.assert_array_equal(mdata.mod["a"].varm["projive_loadings"][-2], expected)
    assert list(mdata.uns["projive"]["groups"]) == ["joint", "a", "b", "b"]
    with pytest.raises(ValueError, match="no modality 'b'"):
        pj.annotate_mudata(mudata.MuData({"a": mdata.mod["a"]}), holey_fit)


COLUMNS = {"a": slice(0, 7), "b": slice(7, 16)}


def test_the_score_is_a_density_of_the_users_values(table):
    values = table.to_numpy() * np.geomspace(0.01, 100, 16)
    step = pj.ProJIVETransformer(COLUMNS, noise="diagonal", scale=True).fit(values)
    loadings, noise = support.stacked(step.fit_)
    sd, mean = np.nanstd(values, axis=0, ddof=1), np.concatenate(list(step.fit_.mean.values()))
    centre = np.nanmean(values, axis=0) + sd * mean
    expected = support.dense_log_likelihoods(values, loadings * sd[:, None], noise * sd**2, centre)
    assert step.score(values) == pytest.approx(expected.mean())


@pytest.mark.parametrize("form", [sparse.csc_array, np.ndarray.tolist, np.ma.masked_invalid])
def test_the_transformer_takes_other_containers(table, form):
    values, step = table.to_numpy(), pj.ProJIVETransformer(COLUMNS)
    expected, score = step.fit_transform(values), step.score(values)
    np.testing.assert_allclose(step.fit_transform(form(values)), expected, atol=1e-6)
    assert step.score(form(values)) == pytest.approx(score)


def test_an_array_may_follow_a_frame_and_a_frame_an_array(holey, table):
    step = pj.ProJIVETransformer({k: list(x) for k, x in holey.blocks.items()}).fit(table)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        np.testing.assert_array_equal(step.transform(table.to_numpy()), step.transform(table))
    step = pj.ProJIVETransformer(COLUMNS).fit(table.to_numpy())
    with pytest.warns(UserWarning, match="fitted without feature names"):
        np.testing.assert_array_equal(step.transform(table), step.transform(table.to_numpy()))


TOO_NARROW = "its X has two features, and two blocks of one feature identify no component"
EXPECTED_FAILURES = dict.fromkeys(
    [
        "check_fit_idempotent",
        "check_n_features_in",
        "check_fit_check_is_fitted",
        "check_readonly_memmap_input",
        "check_estimators_fit_returns_self",
        "check_estimators_overwrite_params",
    ],
    TOO_NARROW,
)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks_pass_but_for_those_listed():
    step = pj.ProJIVETransformer({"a": slice(0, 1), "b": slice(1, None)}, individual_ranks=0)
    results = check_estimator(step, on_fail=None, on_skip=None)
    failed = {x["check_name"]: x["exception"] for x in results if x["status"] == "failed"}
    assert set(failed) == set(EXPECTED_FAILURES), failed
    assert all("has 1 feature" in str(error) for error in failed.values())
    # Without a component, two features are enough.
    results = check_estimator(step.set_params(joint_rank=0), on_fail=None, on_skip=None)
    assert {x["check_name"] for x in results if x["status"] == "passed"} >= set(failed)


def mudata_of(blocks, **options):
    return mudata.MuData({name: anndata.AnnData(x) for name, x in blocks.items()}, **options)


def test_loadings_follow_names_when_a_modality_was_reordered_and_names_repeat(pair):
    pair = {name: x.set_axis(list("vwxyz")[: x.shape[1]], axis=1) for name, x in pair.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the repeated names
        mdata = mudata_of(pair)
    mdata.mod["a"] = mdata.mod["a"][:, ::-1].copy()
    fit = support.fitted(pair)
    pj.annotate_mudata(mdata, fit)
    np.testing.assert_array_equal(mdata.varm["projive_loadings"], support.stacked(fit)[0])


def test_modalities_that_share_features_do_not_overwrite_each_other(pair):
    pair = {name: x.set_axis(list("vwxyz")[: x.shape[1]], axis=1) for name, x in pair.items()}
    mdata, fit = mudata_of(pair, axis=-1), support.fitted(pair)
    pj.annotate_mudata(mdata, fit)
    assert np.isnan(mdata.varm["projive_loadings"][:4]).all()
    for name, loadings in fit.loadings.items():
        found = mdata.varm[f"projive_loadings_{name}"][: len(loadings), 0]
        np.testing.assert_array_equal(found, loadings[:, 0])


def test_a_mudata_gets_everything_or_nothing(pair, monkeypatch):
    mdata, fit = mudata_of(pair), support.fitted(pair)
    mdata.obsm["X_projive"] = np.ones((40, 1))
    monkeypatch.setattr(type(mdata), "uns", MappingProxyType({}))
    with pytest.raises(TypeError):
        pj.annotate_mudata(mdata, fit)
    assert mdata.obsm["X_projive"].shape == (40, 1)
    assert not [key for x in (mdata.varm, mdata.mod["a"].varm) for key in x if "projive" in key]


@pytest.mark.parametrize("family", ["bernoulli", "poisson", "negativebinomial", "ordinal", "t"])
def test_the_score_prefers_the_true_rank_for_every_family(family):
    ranks, families = {"joint_rank": 1, "individual_ranks": 0}, {"a": family}
    data = pj.simulate(240, {"a": 12, "b": 6}, **ranks, family=families, random_seed=0)
    table, scores = pd.concat(data.blocks.values(), axis=1), []
    for rank in (0, 1):
        columns = {"a": slice(0, 12), "b": slice(12, 18)}
        step = pj.ProJIVETransformer(columns, **ranks | {"joint_rank": rank}, family=families)
        scores.append(step.fit(table[:200]).score(table[:200]))
    assert -np.inf < scores[0] < scores[1] < 0
