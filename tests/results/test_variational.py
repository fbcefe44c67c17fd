"""A fit with learnt ranks is a full `Fit`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pmjive as pj
from pmjive.backend.compat import group_of
from tests import support
from tests.storage.test_files import assert_same


@pytest.fixture(scope="module")
def data():
    return pj.simulate(
        250,
        {"a": 15, "b": 20},
        joint_rank=2,
        individual_ranks=1,
        joint_share=0.45,
        noise="diagonal",
        missing_cells=0.1,
        missing_blocks={"b": 0.2},
        random_seed=0,
    )


@pytest.fixture(scope="module")
def unranked(data):
    return pj.ProJIVE(data.blocks, scale=True)


@pytest.fixture(scope="module")
def learnt(unranked):
    return unranked.fit()


def test_hidden_cells_get_calibrated_intervals_and_their_density(data, learnt):
    found, complete = learnt.reconstruct("b"), data.complete["b"].loc[learnt.scores["subject"]]
    held = complete.where(data.blocks["b"].reindex_like(complete).isna())
    expected = stats.norm.logpdf(held, found["estimate"], found["sd"])
    np.testing.assert_allclose(learnt.log_density({"b": held.iloc[::-1]})["b"], expected)
    deviates = ((held.values - found["estimate"]) / found["sd"]).values[held.notna()]
    assert 0.87 < np.mean(np.abs(deviates) < 1.645) < 0.93
    np.testing.assert_allclose(
        learnt.impute()["b"].values[held.notna()], found["estimate"].values[held.notna()]
    )


def test_a_point_estimate_reconstructs_by_the_dense_conditional(holey, holey_fit):
    values = support.preprocessed(holey.blocks, holey_fit.scores["subject"].values)
    (loadings, noise), mean = (
        support.stacked(holey_fit),
        np.concatenate(list(holey_fit.mean.values())),
    )
    (scores, _), _ = support.dense_conditional(values[0] - mean, loadings, noise)
    expected = (mean + loadings @ scores)[:7] + holey.blocks["a"].mean()
    np.testing.assert_allclose(holey_fit.reconstruct("a")["estimate"][0], expected)
    assert holey_fit.ranks == holey.ranks


def test_transform_rotation_and_arviz_agree_with_the_fit(data, learnt):
    np.testing.assert_allclose(learnt.transform(data.blocks)["estimate"], learnt.scores, atol=1e-9)
    turned = learnt.rotate("varimax")
    xr.testing.assert_allclose(turned.reconstruct("a"), learnt.reconstruct("a"))
    assert not np.allclose(turned.scores, learnt.scores)
    exported = group_of(learnt.to_arviz(), "posterior")["scores_joint"]
    np.testing.assert_array_equal(exported[0, 0], learnt.scores[:, :2])


@pytest.mark.slow
def test_it_is_saved_whole_and_needs_no_seed(data, unranked, learnt, tmp_path):
    for fit in (learnt, learnt.rotate("varimax"), unranked.fit(sparse=True)):
        fit.save(tmp_path / "fit.nc")
        assert_same(pj.load(tmp_path / "fit.nc"), fit)
    assert_same(pickle.loads(pickle.dumps(learnt)), unranked.fit())
    learnt.save(tmp_path / "bare.nc", include_subjects=False)
    xr.testing.assert_allclose(
        pj.load(tmp_path / "bare.nc").predict(data.blocks, "b"), learnt.predict(data.blocks, "b")
    )


def test_other_solvers_learn_the_ranks_first(data, unranked, learnt):
    fit = unranked.fit("em")
    given = pj.ProJIVE(data.blocks, scale=True, noise="diagonal", **learnt.ranks).fit("em")
    assert fit.log_likelihood == pytest.approx(given.log_likelihood)
    assert "ranks learnt from the data" in repr(fit)
    assert "so it is diagonal" in repr(fit)
    assert len(unranked.to_pymc().coords["component_joint"]) == 2


def test_checks_and_the_bootstrap_work(learnt):
    assert learnt.predictive_check(replicates=40).ok
    ends = learnt.bootstrap(replicates=20).loadings["a"]
    widths = (ends[1] - ends[0]) / (2 * 1.645 * learnt.loadings_sd["a"])
    assert 0.7 < float(widths.median()) < 1.5


def test_too_few_subjects_in_common_are_not_taken_for_no_sharing(data):
    a, b = data.complete.values()
    with pytest.warns(pj.DataWarning, match="4 subjects in common, too few to show any sharing"):
        pj.ProJIVE([a[:127], b[123:]]).fit()


def test_partial_correlation_between_wide_blocks_is_shared_and_predicts():
    rng = np.random.default_rng(0)
    scores = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 300).T
    blocks = [
        np.outer(z, rng.standard_normal(400)) + rng.standard_normal((300, 400)) for z in scores
    ]
    fit = pj.ProJIVE(blocks).fit()
    assert (fit.joint_rank, sum(fit.individual_ranks.values())) == (1, 1)
    guess = fit.predict([blocks[0], None], "block2")["estimate"].values
    explained = 1 - np.var(blocks[1] - guess) / np.var(blocks[1])
    assert explained == pytest.approx(np.corrcoef(scores)[0, 1] ** 2 / 2, abs=0.03)


def test_what_has_no_meaning_says_so(learnt, fit):
    with pytest.raises(ValueError, match="no meaning for a variational fit"):
        _ = learnt.aic
    with pytest.raises(AttributeError, match="belongs to a variational fit"):
        _ = fit.loadings_sd


def test_a_fit_that_is_cut_short_warns_and_can_go_on(data, learnt):
    model = pj.ProJIVE(data.blocks, scale=True, noise="pooled", **learnt.ranks)
    with pytest.warns(pj.ConvergenceWarning, match="Raise max_iter"):
        short = model.fit(max_iter=2)
    assert "NOT converged" in repr(short)
    assert model.fit(init=short).elbo == pytest.approx(learnt.elbo, abs=2)


@pytest.mark.parametrize(
    ("model", "fit", "message"),
    [
        ({"joint_rank": 1}, {}, "individual_ranks is missing"),
        ({"individual_ranks": 1}, {}, "joint_rank is missing"),
        ({"joint_rank": 1, "individual_ranks": 1, "max_rank": 3}, {}, "max_rank limits"),
        ({}, {"method": "em", "sparse": True}, "needs method='variational'"),
        ({}, {"init": "ajive"}, "makes its own start"),
        ({}, {"sparse": True, "priors": pj.Priors()}, "learns a prior of its own"),
    ],
)
def test_arguments_that_do_not_go_together(pair, model, fit, message):
    with pytest.raises(ValueError, match=message):
        pj.ProJIVE(pair, **model).fit(**fit)


def test_the_transformer_learns_its_ranks(data):
    table = pd.concat(data.complete.values(), axis=1)
    step = pj.ProJIVETransformer(
        {"a": slice(15), "b": slice(15, None)}, joint_rank=None, individual_ranks=None
    )
    assert step.fit_transform(table).shape == (250, 4)
