"""Fits of synthetic blocks whose patterns correlate in part."""

import numpy as np
import pytest

import pmjive as pj
from tests.benchmarks.sharing import joint_share
from tests.support import correlated_patterns


def guess(fit, blocks):
    return fit.predict({"a": blocks["a"]}, "b")["estimate"].values


@pytest.fixture(scope="module")
def blocks():
    return correlated_patterns(3, 0.6, n=200, p=60)[0]


@pytest.fixture(scope="module")
def learnt(blocks):
    return pj.ProJIVE(blocks).fit()


def test_a_refit_at_the_learnt_ranks_keeps_the_sharing(blocks, learnt):
    assert learnt.joint_rank == 1
    again = pj.ProJIVE(blocks, noise="pooled", **learnt.ranks).fit()
    assert guess(again, blocks).std() == pytest.approx(guess(learnt, blocks).std(), rel=0.1)


@pytest.mark.slow
def test_the_bootstrap_varies_the_sharing_as_a_correlation_varies(learnt):
    """The joint share holds rho squared of a pattern that has half of its block's variance."""
    intervals = learnt.bootstrap(replicates=60, random_seed=0)
    low, high = joint_share(intervals.variance_explained)
    error = 0.5 * 2 * 0.6 * (1 - 0.6**2) / np.sqrt(200)
    assert low < joint_share(learnt.variance_explained) < high
    assert 0.7 < (high - low) / (2 * 1.645 * error) < 2


def test_sharing_that_is_too_weak_to_name_is_reported_and_predicts():
    """Six patterns in each block, pairwise correlated at 0.3, in 80 subjects."""
    gains, told = [], []
    for rng in map(np.random.default_rng, range(6)):
        first, sizes = rng.standard_normal((2080, 6)), 0.8 ** np.arange(6)
        scores = first, 0.3 * first + np.sqrt(1 - 0.3**2) * rng.standard_normal(first.shape)
        a, b = (
            (z * sizes) @ rng.normal(size=(6, 60)) + rng.normal(size=(2080, 60)) for z in scores
        )
        fit = pj.ProJIVE({"a": a[:80], "b": b[:80]}).fit()
        if not fit.joint_rank and "Sharing that is not named" in str(fit):
            errors = b[80:] - guess(fit, {"a": a[80:]}), b[80:] - b[:80].mean(axis=0)
            gains.append(1 - np.square(errors[0]).sum() / np.square(errors[1]).sum())
        told.append("Sharing that is not named" in str(fit))
    assert sum(told) >= 3
    assert np.mean(gains) > 0.01


def test_a_dense_false_sign_rate_allows_for_zeros():
    called = wrong = 0
    for rng in map(np.random.default_rng, range(10, 14)):
        signal = np.outer(rng.standard_normal(150), np.arange(120) < 12)
        fit = pj.ProJIVE({k: signal + rng.standard_normal(signal.shape) for k in "ab"}).fit()
        sure = fit.false_sign_rate["b"].sel(component="joint_1").values < 0.05
        called, wrong = called + sure.sum(), wrong + sure[12:].sum()
    assert called - wrong == 4 * 12
    assert wrong <= 0.05 * called


@pytest.mark.slow
def test_the_learnt_priors_serve_the_other_solvers():
    blocks = correlated_patterns(3, 0.6, n=100, p=8)[0]
    model = pj.ProJIVE(blocks)
    fit = model.fit()
    size = guess(fit, blocks).std()
    assert guess(model.fit("map", priors=fit.priors), blocks).std() == pytest.approx(size, rel=0.15)
    with pytest.warns(pj.ConvergenceWarning):  # a short run
        posterior = model.sample(100, tune=150, chains=1, priors=fit.priors, random_seed=0)
    assert guess(posterior, blocks).std() == pytest.approx(size, rel=0.15)
