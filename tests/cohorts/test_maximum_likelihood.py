"""Maximum likelihood and the marginal model with sites, against a dense density of each row."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import pmjive as pj
from pmjive.backend.compat import group_of, interpret
from tests import support

pytestmark = pytest.mark.usefixtures("without_compiling")
RANKS = {"joint_rank": 1, "individual_ranks": {"a": 1, "b": 0}}
BLOCK = np.repeat([0, 1], [5, 4])


class Sites(NamedTuple):
    """Three sites that differ in their means, their ages and their noise."""

    values: np.ndarray
    age: np.ndarray
    site: np.ndarray

    @classmethod
    def drawn(cls, missing):
        rng, site = np.random.default_rng(0), np.arange(90) % 3
        age = rng.normal(site)
        loadings = (
            rng.normal(1, 0.3, (9, 2)) * np.c_[np.ones(9), (BLOCK == 0) * (-1.0) ** np.arange(9)]
        )
        noise = rng.normal(size=(90, 9)) * np.array([0.5, 1, 1.5])[site, None]
        values = rng.normal(size=(90, 2)) @ loadings.T + noise + rng.normal(size=(3, 9))[site]
        values += np.outer(age, rng.normal(size=9))
        return cls(np.where(rng.random(values.shape) < missing, np.nan, values), age, site)

    @property
    def blocks(self):
        return {"a": self.values[:, :5], "b": self.values[:, 5:]}

    @property
    def design(self):
        return {"site": self.site, "covariates": pd.DataFrame({"age": self.age})}

    def model(self, **options):
        return pj.ProJIVE(self.blocks, **RANKS, **self.design, **options)

    def densities(self, loadings, noise, terms, scales):
        """`terms` are the slope and then the three sites' means; `scales` is (block, site)."""
        left = self.values - np.c_[self.age, np.eye(3)[self.site]] @ terms
        seen = ~np.isnan(left)
        covariance = loadings @ loadings.T + np.eye(9) * (noise * scales[BLOCK].T)[self.site, None]
        covariance = np.where(seen[:, None] & seen[:, :, None], covariance, np.eye(9))
        left = np.nan_to_num(left)
        squares = np.vecdot(left, np.linalg.solve(covariance, left[..., None])[..., 0])
        return -(squares + np.linalg.slogdet(covariance)[1] + seen.sum(1) * np.log(2 * np.pi)) / 2


def scales_of(model):
    return np.array([x.residuals.site_noise for x in model.fit().priors.study])


def terms_of(data, result, **draw):
    """The slope and the sites' means in the user's units, from the PyMC model's variables."""
    found = group_of(result.to_arviz(), "posterior").isel({"chain": 0, "draw": 0} | draw)
    steps = result._state.preprocessing
    parts = [
        np.vstack(
            [found[f"coefficients_{x}"], found[f"effects_{x}"].values + found[f"mean_{x}"].values]
        )
        for x in "ab"
    ]
    terms = np.hstack(parts) + steps.coefficients[[1, 0, 0, 0]]
    terms[1:] -= data.age.mean() * terms[0]
    return terms


@pytest.mark.slow
@pytest.mark.parametrize(("missing", "noise"), [(0, "isotropic"), (0.1, "diagonal")])
def test_both_solvers_reach_the_maximum_that_scipy_finds(missing, noise):
    data = Sites.drawn(missing)
    model, mask = data.model(noise=noise), np.c_[np.ones(9), BLOCK == 0] > 0
    scales, owner = scales_of(model), BLOCK if noise == "isotropic" else np.arange(9)

    def loss(vector):
        loadings = np.zeros((9, 2))
        loadings[mask] = vector[:14]
        terms = vector[14:50].reshape(4, 9)
        return -data.densities(loadings, np.exp(vector[50:])[owner], terms, scales).sum()

    start = np.r_[np.random.default_rng(0).normal(1, 0.3, 14), np.zeros(37 + owner.max())]
    best = optimize.minimize(loss, start, method="BFGS", options={"gtol": 1e-3})
    for method in ("em", "map"):
        fit = model.fit(method)
        assert fit.converged
        assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
        np.testing.assert_allclose(terms_of(data, fit), best.x[14:50].reshape(4, 9), atol=2e-3)
        np.testing.assert_allclose(
            fit.preprocessing["a"]["coefficients"][0], best.x[14:19], atol=2e-3
        )


@pytest.mark.parametrize("method", ["em", "variational"])
def test_each_subjects_log_likelihood_is_the_dense_one(method):
    data = Sites.drawn(0.1)
    model = data.model()
    fit = model.fit(method)
    loadings, noise = support.stacked(fit)
    scales = scales_of(model)
    noise = noise / scales.mean(axis=1)[BLOCK]  # what is reported is the mean over the sites
    expected = data.densities(loadings, noise, terms_of(data, fit), scales)
    np.testing.assert_allclose(fit.subject_log_likelihood(), expected)
    np.testing.assert_allclose(fit.subject_log_likelihood(data.blocks, **data.design), expected)
    assert fit.log_likelihood == pytest.approx(expected.sum())
    with pytest.raises(ValueError, match=r"needs sites of the fit.*For a new site, use predict"):
        fit.subject_log_likelihood(data.blocks, **data.design | {"site": data.site + 1})


def test_the_marginal_pymc_model_has_its_maximum_at_the_fit():
    model = Sites.drawn(0.1).model()
    fit, marginal = model.fit("em"), model.to_pymc()
    point = support.point_of(fit, marginal)
    outputs = [marginal.logp(jacobian=False), marginal.dlogp(jacobian=False)]
    value, gradient = interpret(marginal.value_vars, outputs)(*point.values())
    assert value == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert np.abs(gradient).max() < 0.02


@pytest.mark.slow
def test_the_marginal_pymc_model_draws_each_site_with_its_own_noise():
    data = Sites.drawn(0)
    model = data.model()
    marginal = model.to_pymc(priors=model.fit().priors)
    fixed = {x: np.full(x.shape.eval(), 1.0 * ("noise" in x.name)) for x in marginal.free_RVs}
    drawn = pm.draw(pm.do(marginal, fixed)["observations"], 200, random_seed=0)
    found = pd.Series(drawn[..., :5].var(axis=(0, 2))).groupby(data.site).mean()
    np.testing.assert_allclose(found, scales_of(model)[0], rtol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aligned draws")
def test_each_draw_of_a_posterior_has_the_dense_log_likelihood():
    data = Sites.drawn(0.1)
    model = data.model()
    posterior = model.sample(8, tune=8, chains=1, random_seed=0)
    loadings, noise = (x[0, 5] for x in support.stacked(posterior))
    loadings = loadings @ posterior._state.at_draw(5).score_prior.root
    noise = noise / scales_of(model).mean(axis=1)[BLOCK]
    expected = data.densities(loadings, noise, terms_of(data, posterior, draw=5), scales_of(model))
    found = group_of(posterior.to_arviz(), "log_likelihood")["observations"][0, 5]
    np.testing.assert_allclose(found, expected)
    by_cell = group_of(posterior.to_arviz(pointwise="cell"), "log_likelihood")["observations"]
    hidden = data.values.copy()
    hidden[0, np.flatnonzero(~np.isnan(hidden[0]))[0]] = np.nan
    given = loadings, noise, terms_of(data, posterior, draw=5), scales_of(model)
    without = data._replace(values=hidden).densities(*given)[0]
    assert by_cell[0, 5, 0] == pytest.approx(expected[0] - without)


def test_a_new_site_is_predicted_as_by_the_variational_fit():
    data = pj.simulate(400, {"a": 12, "b": 8}, **RANKS, sites=8, random_seed=0)
    site = data.design["site"]
    new = site == site.iloc[0]
    model = pj.ProJIVE({k: x[~new] for k, x in data.blocks.items()}, **RANKS, site=site[~new])
    ours, theirs = (
        model.fit(method).predict({"a": data.blocks["a"][new]}, "b", site=site[new])
        for method in ("em", "variational")
    )
    assert abs((ours["estimate"] - theirs["estimate"]) / theirs["sd"]).max() < 0.25
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)
    assert (
        stats.pearsonr(ours["estimate"].values.ravel(), theirs["estimate"].values.ravel())[0] > 0.98
    )
