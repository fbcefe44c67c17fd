"""People seen several times: what is learnt, and what is predicted."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmjive as pj
from pmjive.model.families.standard import NAMED
from tests.benchmarks import cohorts

RANKS = {"joint_rank": 1, "individual_ranks": 1}


def rmse(errors):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(errors)))))


def hidden(blocks, rows):
    return {name: x.mask(pd.Series(rows, x.index), axis=0) for name, x in blocks.items()}


def test_the_ranks_and_the_scores_are_found(study, study_fit):
    assert study_fit.ranks == study.ranks
    assert np.abs(np.corrcoef(study_fit.scores[:, 0], study.scores[:, 0])[0, 1]) > 0.9
    assert "180 visits of 60 people at 4 sites" in repr(study_fit)


def test_each_components_shares_by_level_are_found():
    shares = {"joint": (0.8, 0, 0.2), "individual": (0, 0.6, 0.4)}
    data = pj.simulate(200, [15, 15], **RANKS, visits=4, level_shares=shares, random_seed=0)
    found = pj.ProJIVE(data.blocks, **data.design).fit().variance_by_level
    assert found.dims == ("component", "level")
    assert found["level"].values.tolist() == ["person", "change", "visit"]
    np.testing.assert_allclose(found, [shares["joint"], *[shares["individual"]] * 2], atol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_default_stop_has_told_a_stable_level_from_slow_change(seed):
    shares = {"joint": (0.8, 0, 0.2), "individual": (0, 0.6, 0.4)}
    data = pj.simulate(200, [15, 15], **RANKS, visits=4, level_shares=shares, random_seed=seed)
    model = pj.ProJIVE(data.blocks, **data.design)
    thorough = model.fit(tol=1e-4)
    np.testing.assert_allclose(model.fit().variance_by_level, thorough.variance_by_level, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", cohorts.SHARED)
def test_sharing_is_found_at_its_level(kind):
    assert cohorts.one_level(kind, 4, 0)["levels"]


def test_the_summary_says_whether_blocks_change_or_only_differ_together():
    data = pj.simulate(
        80, [9, 9], **RANKS, visits=3, level_shares={"joint": (1, 0, 0)}, random_seed=0
    )
    fit = pj.ProJIVE(data.blocks, **data.design).fit()
    text = " ".join(repr(fit).split())
    assert "differ together between people" in text
    assert "not shown to change together within them" in text
    assert set(fit.sharing["n_subjects"]) == {80}


def test_peoples_quirks_and_a_common_curve_are_no_components():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(40), 5)
    time = rng.uniform(0, 6, 200)
    curve = 2 * np.sin(time)[:, None]
    blocks = [
        2 * rng.normal(size=(40, p))[person]
        + rng.normal(size=(200, p))
        + curve * rng.normal(size=p)
        for p in (30, 20)
    ]
    fit = pj.ProJIVE(blocks, person=person, time=time).fit()
    assert not fit.scores.sizes["component"]
    assert fit.forecast([7], "block1")["sd"].shape == (40, 1, 30)
    assert fit.forecast([7])["sd"].shape == (40, 1, 0)


def test_forecasts_are_calibrated_and_widen():
    data = pj.simulate(150, [10, 10], **RANKS, visits=4, random_seed=0)
    last, time = data.blocks["block1"].index.str.endswith("v4"), data.design["time"]
    fit = pj.ProJIVE(hidden(data.blocks, last), **data.design).fit()
    guess, truth = (
        fit.reconstruct("block1").isel(subject=last),
        data.blocks["block1"][last].to_numpy(),
    )
    assert np.mean(abs(guess["estimate"] - truth) < 1.645 * guess["sd"]) == pytest.approx(
        0.9, abs=0.03
    )
    assert rmse(guess["estimate"] - truth) < 0.95 * rmse(truth - data.blocks["block1"].iloc[2::4])
    np.testing.assert_allclose(fit.impute()["block1"][last], guess["estimate"])
    ahead = fit.forecast([time["s7_v4"], 6, 9, 12, 15], "block1")
    for name in ("estimate", "sd"):
        np.testing.assert_allclose(
            ahead[name].sel(person="s7")[0], guess[name].sel(subject="s7_v4")
        )
    assert (ahead["sd"].diff("time") > 0).all()
    assert fit.forecast([6, 9])["estimate"].dims == ("person", "time", "component")


def test_new_rows_use_the_persons_fitted_visits_once(study, study_fit):
    again = study_fit.transform(study.blocks, **study.design)
    np.testing.assert_allclose(again["estimate"], study_fit.scores, atol=1e-8)
    row = {name: x.loc[["s5_v2"]] for name, x in study.blocks.items()}
    known = study_fit.transform(row, **study.design)
    np.testing.assert_allclose(
        known["estimate"], study_fit.scores.sel(subject=["s5_v2"]), atol=1e-8
    )
    own, stranger = (
        study_fit.predict(row, "b", **study.design | {"person": [name]})["sd"]
        for name in ("s5", "new")
    )
    assert (own < stranger).all()


@pytest.mark.parametrize("labelled", [True, False])
def test_people_without_times(study, labelled):
    blocks = study.blocks if labelled else {name: x.to_numpy() for name, x in study.blocks.items()}
    person = study.design["person"].to_numpy()
    fit = pj.ProJIVE(blocks, **RANKS, person=person).fit()
    assert not fit.variance_by_level.sel(level="change").any()
    np.testing.assert_allclose(
        fit.transform(blocks, person=person)["estimate"], fit.scores, atol=1e-8
    )
    assert (fit.transform(blocks)["sd"] > fit.scores_sd).all()
    with pytest.raises(ValueError, match="needs a model with person= and time="):
        fit.forecast([1])


@pytest.mark.slow
def test_a_genotype_counts_once_for_each_person():
    data = pj.simulate(
        70, [12, 12], **RANKS, visits=3, level_shares={"joint": (1, 0, 0)}, random_seed=0
    )
    genes, first = data.blocks["block1"], data.blocks["block1"].index.str.endswith("v1")
    copied = genes.groupby(data.design["person"]).transform("first")
    once, always = (
        pj.ProJIVE(data.blocks | {"block1": x}, **data.design).fit()
        for x in (genes[first].reindex(genes.index), copied)
    )
    np.testing.assert_allclose(always.loadings_sd["block1"], once.loadings_sd["block1"], rtol=0.05)
    assert always.sharing.query("kept")["level"].tolist() == ["between"]
    assert "12 features constant within people" in repr(always)
    ahead = always.forecast(9, "block1").sel(person="s2")
    np.testing.assert_allclose(ahead["estimate"][0], genes.loc["s2_v1"])
    assert not ahead["sd"].any()


def test_blocks_from_different_visits_share_through_their_people():
    data = pj.simulate(
        90, [12, 12], **RANKS, visits=2, level_shares={"joint": (1, 0, 0)}, random_seed=0
    )
    blocks = {name: x[i::2] for i, (name, x) in enumerate(data.blocks.items())}
    fit = pj.ProJIVE(blocks, **data.design).fit()
    assert fit.joint_rank == 1
    assert fit.sharing.query("kept")["level"].tolist() == ["between"]


@pytest.mark.slow
@pytest.mark.parametrize("family", NAMED)
def test_every_family_gains_from_the_other_visits(family):
    options = {**RANKS, "family": {"a": family}}
    data = pj.simulate(
        50, {"a": 8, "b": 6}, **options, visits=3, level_shares=(0.8, 0.1, 0.1), random_seed=0
    )
    lost = np.arange(150) % 6 == 2
    fit = pj.ProJIVE(hidden(data.blocks, lost), **options, **data.design).fit()
    alone = pj.ProJIVE({name: x[~lost] for name, x in data.blocks.items()}, **options).fit()
    truth, blank = data.blocks["a"][lost], data.blocks["b"][lost] * np.nan
    ours = fit.reconstruct("a")["estimate"].values[lost]
    assert rmse(ours - truth) < 0.9 * rmse(
        alone.predict({"b": blank}, "a")["estimate"].values - truth
    )
    assert np.isfinite(fit.log_density({"a": truth})["a"][lost]).all(axis=None)


def test_sparse_loadings(study):
    blocks = {
        name: x.assign(idle=np.random.default_rng(len(x.T)).normal(size=180))
        for name, x in study.blocks.items()
    }
    fit = pj.ProJIVE(blocks, **study.design).fit(sparse=True)
    assert fit.joint_rank == 1
    assert (fit.false_sign_rate["a"].sel(feature="idle") > 0.3).all()
    assert fit.false_sign_rate["a"].min() < 1e-3


@pytest.mark.slow
def test_folds_resamples_and_associations_keep_people_whole(study, study_model, study_fit):
    person = study.design["person"]
    model = pj.ProJIVE(study.blocks, **RANKS, **study.design)
    report = pj.cross_validate(model, 3, splits=1, n_jobs=1)
    assert (report.fold.groupby(person).nunique() == 1).all()
    assert report.components.loc["joint_1", "q"] < 0.01
    assert (report.r2 > 0.1).all()
    low, high = study_fit.bootstrap(replicates=20, n_jobs=1).loadings["a"]
    assert ((low < study_fit.loadings["a"]) & (study_fit.loadings["a"] < high)).mean() > 0.8
    copies = study_fit._state.cohort.taken(np.array([0, 1, 2, 0, 1, 2]))
    assert copies.visits.person.tolist() == [0, 0, 0, 1, 1, 1]
    trait = person.str.len().rename("trait") + person.str[-1].astype(float)
    pd.testing.assert_frame_equal(
        pj.associate(study_fit, trait), pj.associate(study_fit, trait, clusters=person)
    )
    assert set(pj.associate(study_fit, trait > 7)["test"]) == {"t"}


def test_predictive_checks_replicate_the_design(study, study_fit):
    def lasting(blocks):
        return (
            blocks["a"]
            .iloc[::3]
            .reset_index(drop=True)
            .corrwith(blocks["a"].iloc[1::3].reset_index(drop=True))
            .mean()
        )

    check = study_fit.predictive_check(replicates=60, statistics={"lasting": lasting}, n_jobs=1)
    assert check.ok
    assert check.table.set_index("statistic").loc["lasting", "replicated"] > 0.4
    skewed = study.blocks | {"a": np.exp(study.blocks["a"] / 2)}
    assert (
        not pj.ProJIVE(skewed, **RANKS, **study.design)
        .fit()
        .predictive_check(replicates=40, n_jobs=1)
        .ok
    )


def test_a_saved_fit_keeps_its_design(study, study_model, study_fit, tmp_path):
    loaded = pickle.loads(pickle.dumps(study_fit))
    assert repr(loaded) == repr(study_fit)
    xr.testing.assert_allclose(loaded.forecast([3, 4], "a"), study_fit.forecast([3, 4], "a"))
    xr.testing.assert_allclose(
        loaded.rotate("varimax").variance_by_level, study_fit.variance_by_level
    )
    pd.testing.assert_frame_equal(loaded.sharing, study_fit.sharing)
    assert study_model.fit(init=loaded).elbo == pytest.approx(study_fit.elbo, abs=5)
    study_fit.save(tmp_path / "bare.nc", include_subjects=False)
    assert b"s17" not in (tmp_path / "bare.nc").read_bytes()
    new = study.design | {"person": "new " + study.design["person"], "site": ["elsewhere"] * 180}
    bare = pj.load(tmp_path / "bare.nc")
    xr.testing.assert_allclose(*(x.predict(study.blocks, "a", **new) for x in (bare, study_fit)))


def test_a_decomposition_leaves_out_the_trend_and_the_sites(study, study_fit):
    left = study_fit.decompose("a")["residual"].to_pandas()
    assert (
        left.groupby(study.design["site"]).transform("mean").var().sum() < 0.03 * left.var().sum()
    )
    assert left.var().mean() == pytest.approx(study_fit.noise_variance["a"].values.mean(), rel=0.3)


@pytest.mark.slow
@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore:.*pile up")  # some metabolites were not detected
def test_a_real_cohort_is_forecast_better_than_by_a_mixed_model():
    found = cohorts.one_hidden("infants", "forecast", 0)
    assert found["pmjive"] < found["mixed model"]
    assert cohorts.one_dealt("infants", 0)["nothing shared"]


def test_a_course_that_everyone_takes_from_their_own_start_is_no_sharing():
    """People enrol over ten years, and all get better with practice, most at first."""
    rng, person, visit = np.random.default_rng(0), *np.divmod(np.arange(320), 4)
    time, practice = rng.uniform(0, 10, 80)[person] + visit, 3 * np.sqrt(visit)[:, None]
    blocks = [rng.normal(size=(80, 8))[person] + rng.normal(size=(320, 8)) + practice for _ in "ab"]
    fit = pj.ProJIVE(blocks, person=person, time=time).fit()
    assert not fit.scores.sizes["component"]
    new = pickle.loads(pickle.dumps(fit)).predict(
        {"block2": np.repeat([[0], [np.nan]], 8, axis=1)}, "block1", person=[99, 99], time=[4, 5]
    )
    assert new["estimate"].diff("subject").mean() == pytest.approx(3, abs=0.3)


def test_labels_that_differ_only_in_form_are_named(study, study_fit):
    for name, what in (("site", "sites"), ("person", "people")):
        with pytest.warns(pj.DataWarning, match=f"Some {what} are taken for new ones.*case"):
            study_fit.transform(
                study.blocks, **study.design | {name: study.design[name].str.upper()}
            )


@pytest.mark.slow
def test_sharing_that_the_means_show_is_named_at_some_level():
    """With two visits of 40 people, neither level's own test has much power."""
    shared = 0
    for seed in range(8):
        data = pj.simulate(40, [8, 8], **RANKS, visits=2, random_seed=seed)
        shared += pj.ProJIVE(data.blocks, **data.design).fit().joint_rank > 0
    assert shared >= 7
