import numpy as np
import pytest

import pmjive as pj
from tests import support

pytestmark = pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning")


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("which", ["model", "holey_model"])
@pytest.mark.parametrize("seed", range(3))
def test_the_em_never_lowers_the_likelihood(request, which, accelerate, seed):
    model = request.getfixturevalue(which)
    fit = model.fit("em", init="random", accelerate=accelerate, max_iter=150, random_seed=seed)
    assert np.diff(fit.trace).min() > -1e-8
    assert fit.trace[-1] == pytest.approx(fit.log_likelihood)
    assert fit.trace[-1] > fit.trace[0] + 100


@pytest.mark.parametrize("noise", ["isotropic", "diagonal"])
def test_one_plain_step_is_the_papers_update(truth, noise):
    model = pj.ProJIVE(truth.blocks, **truth.ranks, noise=noise)
    start = model.fit("em", init="random", accelerate=False, max_iter=1)
    stepped = model.fit("em", init=start, accelerate=False, max_iter=1)

    x, (w, d) = support.preprocessed(truth.blocks), support.stacked(start)
    gain = w.T @ np.linalg.inv(w @ w.T + np.diag(d))
    first = x @ gain.T
    second = len(x) * (np.eye(len(gain)) - gain @ w) + first.T @ first
    new_w, new_d = np.zeros_like(w), np.zeros_like(d)
    for rows in (slice(0, 9), slice(9, 21), slice(21, 28)):
        own = np.flatnonzero(w[rows].any(axis=0))
        cross, moment = x[:, rows].T @ first[:, own], second[np.ix_(own, own)]
        new_w[rows, own] = block = cross @ np.linalg.inv(moment)
        residual = x[:, rows].T @ x[:, rows] + block @ moment @ block.T - 2 * block @ cross.T
        variances = np.diag(residual) / len(x)
        new_d[rows] = variances.mean() if noise == "isotropic" else variances

    loadings, variances = support.stacked(stepped)
    np.testing.assert_allclose(variances, new_d, rtol=1e-9)
    for group in set(stepped.scores["group"].values):  # the result is rotated within groups
        members = (stepped.scores["group"] == group).values
        found, expected = loadings[:, members], new_w[:, members]
        np.testing.assert_allclose(found @ found.T, expected @ expected.T, atol=1e-9)


def test_acceleration_reaches_the_plain_maximum_in_far_fewer_iterations(model):
    fast, plain = (model.fit("em", init="cholesky", accelerate=flag) for flag in (True, False))
    assert plain.converged
    assert fast.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    assert 10 * fast.n_iter < plain.n_iter
