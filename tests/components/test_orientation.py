import numpy as np
import pytest
import xarray as xr
from scipy.stats import ortho_group
from statsmodels.multivariate.factor_rotation import rotate_factors

import pmjive as pj
from pmjive.components import orientation
from tests import support


def test_rotated_draws_are_aligned_exactly():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((9, 3)) @ ortho_group.rvs(3, size=20, random_state=rng).reshape(
        2, 10, 3, 3
    )
    aligned = draws @ orientation.aligning(draws, np.ones(9), orientation.Symmetry())
    assert np.ptp(aligned, axis=(0, 1)).max() < 1e-10


def test_draws_under_a_sparse_prior_are_only_flipped_and_permuted():
    rng = np.random.default_rng(0)
    base = rng.standard_normal((9, 3))
    draws = np.array([rng.permutation(base, axis=1) * rng.choice([-1, 1], 3) for _ in range(20)])
    aligned = draws @ orientation.aligning(draws, np.ones(9), orientation.Symmetry(rotate=False))
    assert np.ptp(aligned, axis=0).max() == 0
    assert sorted(np.abs(aligned[0]).ravel()) == sorted(np.abs(base).ravel())


@pytest.mark.parametrize("method", ["varimax", "ica"])
def test_a_rotation_keeps_likelihood_and_predictions_and_turns_the_scores(fit, truth, method):
    turned = fit.rotate(method)
    assert not np.allclose(turned.scores, fit.scores, atol=1e-3)
    assert support.dense_fit_likelihoods(turned, truth.blocks).sum() == pytest.approx(
        fit.log_likelihood
    )
    xr.testing.assert_allclose(turned.predict(truth.blocks, "c"), fit.predict(truth.blocks, "c"))
    (mean, sd), _ = support.dense_conditional(
        support.preprocessed(truth.blocks)[0], *support.stacked(turned)
    )
    np.testing.assert_allclose(turned.scores[0], mean)
    np.testing.assert_allclose(turned.scores_sd[0], sd)


def test_varimax_matches_statsmodels():
    loadings = np.random.default_rng(0).standard_normal((30, 3)) ** 3
    found, expected = (
        loadings @ orientation.varimax(loadings),
        rotate_factors(loadings, "varimax")[0],
    )
    np.testing.assert_allclose(np.sort(np.abs(found)), np.sort(np.abs(expected)), atol=1e-3)


@pytest.mark.parametrize("method", ["varimax", "ica"])
def test_a_rotation_finds_planted_simple_structure(method):
    rng = np.random.default_rng(0)
    planted = np.eye(10)[rng.integers(10, size=120), :3] * rng.choice([-1, 1], (120, 1))
    values = rng.standard_normal((500, 3)) @ planted.T + 0.3 * rng.standard_normal((500, 120))
    fit = pj.ProJIVE([values[:, :60], values[:, 60:]], joint_rank=3, individual_ranks=0).fit("em")
    found = support.stacked(fit.rotate(method))[0]
    assert np.abs(np.corrcoef(found.T, planted.T)[:3, 3:]).max(axis=0).min() > 0.98


def test_an_unknown_rotation_is_refused(fit):
    with pytest.raises(ValueError, match="'varimax', 'ica'"):
        fit.rotate("promax")
