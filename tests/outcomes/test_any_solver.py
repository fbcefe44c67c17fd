"""The outcome after maximum likelihood, and in the marginal PyMC model."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import pmjive as pj
from pmjive.backend.compat import interpret
from tests import support

pytestmark = pytest.mark.usefixtures("without_compiling")
RANKS = {"joint_rank": 1, "individual_ranks": {"a": 1, "b": 0}}


@pytest.mark.parametrize("method", ["em", "map"])
def test_the_blocks_fit_is_the_same_and_the_outcome_is_predicted_as_by_the_truth(method):
    data = pj.simulate(1200, {"a": 8, "b": 6}, **RANKS, joint_share=0.5, random_seed=0)
    outcome = data.scores.values @ [1.0, -0.5] + np.random.default_rng(0).normal(0, 0.5, 1200)
    old, new = (
        {k: x.iloc[rows] for k, x in data.blocks.items()} for rows in np.split(np.arange(1200), 2)
    )
    fit = pj.ProJIVE(old, **RANKS, noise="isotropic", outcome=outcome[:600]).fit(method)
    xr.testing.assert_identical(fit.scores, pj.ProJIVE(old, **RANKS).fit(method).scores)
    loadings, noise = support.stacked(data)
    gain = np.linalg.solve(loadings @ loadings.T + np.diag(noise), loadings @ [1.0, -0.5])
    best = np.hstack(list(new.values())) @ gain
    found = fit.predict_outcome(new)
    errors = [np.std(outcome[600:] - guess) for guess in (found["estimate"].values, best)]
    assert errors[0] < 1.03 * errors[1]
    np.testing.assert_allclose(found["sd"].mean(), errors[1], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "binary", "classes", "survival"])
@pytest.mark.parametrize("sites", [False, True])
def test_the_marginal_model_is_the_latent_one_with_the_scores_integrated_out(kind, sites):
    """The quadrature of a softmax is by quasi-random points, and so is the less exact."""
    ranks = {"joint_rank": 1, "individual_ranks": 0}
    data = pj.simulate(30, [3, 3], **ranks, sites=2, missing_cells=0.1, random_seed=0)
    signal = data.scores.values[:, 0] + np.random.default_rng(0).normal(0, 0.5, 30)
    outcome = {
        "number": signal,
        "binary": signal > 0,
        "classes": np.asarray(pd.qcut(signal, 3, list("xyz"))),
        "survival": pj.Survival(np.exp(-signal), np.arange(30) % 4 > 0),
    }[kind]
    model = pj.ProJIVE(data.blocks, **ranks, outcome=outcome, **(data.design if sites else {}))
    priors = model.fit().priors
    marginal, latent = (model.to_pymc(latent=x, priors=priors) for x in (False, True))
    rng = np.random.default_rng(1)
    point = {k: x + rng.normal(0, 0.3, x.shape) for k, x in latent.initial_point().items()}

    def function(pymc_model):
        evaluate = interpret(pymc_model.value_vars, [pymc_model.logp(jacobian=False)])
        return lambda **x: evaluate(*((point | x)[v.name] for v in pymc_model.value_vars))[0]

    # The subjects are independent, so each one's score is integrated by itself on a grid.
    grid, at, total = np.linspace(-6, 6, 61), function(latent), 0.0
    origin = at(scores_joint=np.zeros((30, 1)))
    for flags in np.eye(30)[:, :, None]:
        values = [at(scores_joint=z * flags) - origin for z in grid]
        total += special.logsumexp(values) + np.log(grid[1] - grid[0])
    assert function(marginal)() == pytest.approx(
        origin + total, abs=0.02 if kind == "classes" else 1e-3
    )
