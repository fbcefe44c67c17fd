import numpy as np
import pytest
import xarray as xr

import pmjive as pj
from pmjive.solvers.starts import Starter
from tests import support

both = pytest.mark.parametrize("method", ["map", "em"])


@both
def test_the_fit_records_every_start_and_keeps_the_best(model, method):
    fit = model.fit(method)
    starts = fit.starts
    assert {"ajive", "cholesky", "random"} <= set(starts["init"].values)
    assert starts["log_likelihood"].max() == pytest.approx(fit.log_likelihood)
    assert starts["n_iter"][starts["best"]].item() == fit.n_iter == len(fit.trace) - 1


def test_the_number_of_random_starts_is_the_users(model):
    assert (
        model.fit("em", init="random", n_starts=4).starts["init"].values.tolist() == ["random"] * 4
    )


@both
@pytest.mark.parametrize("init", [None, "ajive"])
def test_a_fit_that_runs_out_of_iterations_says_so_and_can_be_continued(model, fit, method, init):
    with pytest.warns(pj.ConvergenceWarning, match="max_iter") as caught:
        short = model.fit(method, init=init, max_iter=2)
    assert caught[0].filename == __file__
    assert short.converged is False
    assert short.n_iter == 2
    assert "NOT converged" in repr(short)
    assert model.fit(method, init=short).log_likelihood == pytest.approx(
        fit.log_likelihood, abs=1e-4
    )


@both
@pytest.mark.parametrize("init", [None, "ajive"])
def test_a_non_finite_objective_is_an_error(model, method, init, monkeypatch):
    make = Starter.make
    monkeypatch.setattr(Starter, "make", lambda *args: make(*args).rescaled(np.array([np.nan])))
    with pytest.raises(FloatingPointError, match="not finite"):
        model.fit(method, init=init)


@both
@pytest.mark.parametrize("init", ["ajive", "cholesky", "random"])
@pytest.mark.parametrize("noise", ["isotropic", "diagonal"])
def test_each_named_start_works_with_more_features_than_subjects(method, init, noise):
    data = pj.simulate(30, [40, 50, 60], joint_rank=1, individual_ranks=1, random_seed=0)
    fit = pj.ProJIVE(data.blocks, **data.ranks, noise=noise).fit(method, init=init)
    assert fit.converged
    assert fit.starts["init"].values.tolist() == [init]
    assert fit.log_likelihood == pytest.approx(
        support.dense_fit_likelihoods(fit, data.blocks).sum()
    )


def test_the_cholesky_start_is_the_papers(truth, model):
    loadings, noise = np.zeros((28, 7)), np.zeros(28)
    parts = {"a": (0, [0, 1, 2, 3]), "b": (9, [0, 1, 2, 4, 5]), "c": (21, [0, 1, 6])}
    for name, (start, columns) in parts.items():
        covariance = truth.blocks[name].cov(ddof=0).to_numpy()
        rows = slice(start, start + len(covariance))
        loadings[rows, columns] = np.linalg.cholesky(covariance)[:, : len(columns)]
        noise[rows] = np.linalg.eigvalsh(covariance)[: -len(columns)].mean()
    expected = support.dense_log_likelihoods(support.preprocessed(truth.blocks), loadings, noise)
    assert model.fit("em", init="cholesky").trace[0] == pytest.approx(expected.sum())


def test_an_earlier_fit_starts_a_model_with_its_blocks_and_features_reordered(truth, fit):
    blocks = {name: truth.blocks[name].iloc[:, ::-1] for name in "cba"}
    again = pj.ProJIVE(blocks, **truth.ranks).fit("em", init=fit)
    assert again.trace[0] == pytest.approx(fit.log_likelihood)


def test_an_earlier_fit_that_does_not_match_is_refused(truth, fit, holey_model):
    with pytest.raises(ValueError, match="other ranks"):
        pj.ProJIVE(truth.blocks, joint_rank=1, individual_ranks=1).fit(init=fit)
    with pytest.raises(ValueError, match="fit of the blocks 'a', 'b', 'c'"):
        holey_model.fit(init=fit)


def test_one_seed_gives_one_fit(model):
    first, second, other = (model.fit("em", init="random", random_seed=s) for s in (1, 1, 2))
    xr.testing.assert_identical(first.trace, second.trace)
    assert first.trace[0] != other.trace[0]
