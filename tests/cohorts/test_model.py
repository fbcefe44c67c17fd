"""The solver for people and sites, against dense algebra, the PyMC model's density and NUTS."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmjive as pj
from pmjive.backend.compat import interpret
from pmjive.estimates.cohort_prediction import CohortPrediction
from pmjive.model.level_priors import Residuals
from pmjive.model.names import Names
from pmjive.posterior import sites
from pmjive.posterior.panel import Panel
from pmjive.posterior.panel_sweep import sweep
from tests.cohorts import dense

pytestmark = pytest.mark.usefixtures("without_compiling")
RANKS = {"joint_rank": 1, "individual_ranks": {"a": 1, "b": 0}}


def small(family="gaussian", timed=True, regular=False):
    """People with one to three visits, one of them twice at one time, and missing cells."""
    options = {"visits": 3, "sites": 2, "missing_cells": 0.1 * (not regular), "random_seed": 1}
    data = pj.simulate(14, {"a": 4, "b": 3}, **RANKS, family={"a": family}, **options)
    design = pd.DataFrame(data.design).drop(["s1_v2", "s1_v3", "s2_v3"])
    design["time"] = design["time"].round() if regular else design["time"]
    design.loc["s3_v2", "time"] = 0.0
    design = design if timed else design.drop(columns="time")
    blocks = {name: x.reindex(design.index) for name, x in data.blocks.items()}
    age = pd.Series(np.sin(np.arange(len(design))), design.index, name="age")
    model = pj.ProJIVE(blocks, **RANKS, family={"a": family}, covariates=age, **design)
    return model, model.fit(), dense.kernels(design["person"], design.get("time"))


@pytest.fixture(scope="module", params=[(True, False), (True, True), (False, False)], ids=str)
def at_a_point(request):
    """A state whose parameters are known, its panel, and the dense covariances."""
    _, fit, kernels = small("gaussian", *request.param)
    state = fit._state
    blocks = (
        replace(x, leverage=1.0, inflation=1.0, widening=1.0)
        for x in state.posterior.means().blocks
    )
    state = replace(state, fitted=state.posterior.with_blocks(blocks))
    panel = Panel(state.preprocessing, state.observations, state.cohort)
    means = [panel.table.design @ x.mean[:, : state.fitted.n_terms].T for x in state.fitted.blocks]
    return state, panel, kernels, np.hstack(means).ravel(), np.hstack(panel.table.values).ravel()


def test_scores_and_cells_are_the_dense_conditionals(at_a_point):
    state, panel, kernels, mean, values = at_a_point
    scores, cross, signal, noise = dense.covariance(state.fitted, kernels, panel.visits.site)
    seen, found = ~np.isnan(values), CohortPrediction.of(state, state.cohort)
    inverse = np.linalg.inv((signal + np.diag(noise))[np.ix_(seen, seen)])
    cells = np.concatenate([found.linear_predictor(k) for k in range(2)], axis=-1)
    cases = (
        (found.scores(), 0, np.diag(scores), cross),
        (cells, mean, np.diag(signal) + noise, signal),
    )
    for (estimate, sd), centre, variance, covariance in cases:
        gain = covariance[seen].T @ inverse
        np.testing.assert_allclose(
            estimate.ravel(), centre + gain @ (values - mean)[seen], atol=1e-7
        )
        np.testing.assert_allclose(
            sd.ravel() ** 2, variance - (gain * covariance[seen].T).sum(1), atol=1e-7
        )


def test_the_levels_information_is_that_of_the_dense_density(at_a_point):
    state, panel, kernels, _, values = at_a_point
    posterior, seen = state.fitted, ~np.isnan(values)
    *_, signal, noise = dense.covariance(posterior, kernels, panel.visits.site)
    inverse = np.linalg.inv((signal + np.diag(noise))[np.ix_(seen, seen)])
    loadings = np.vstack([x.mean[:, posterior.n_terms :] for x in posterior.blocks])
    for found, w in zip(sweep(panel, posterior).information, loadings.T, strict=True):
        each = [inverse @ np.kron(k, np.outer(w, w))[np.ix_(seen, seen)] for k in kernels]
        np.testing.assert_allclose(found, np.einsum("lab,mba->lm", each, each) / 2, rtol=1e-6)


def test_the_variances_gradients_are_those_of_the_dense_density(at_a_point):
    state, panel, kernels, mean, values = at_a_point
    posterior, seen, h = state.fitted, ~np.isnan(values), 1e-6

    def density(posterior):
        *_, signal, noise = dense.covariance(posterior, kernels, panel.visits.site)
        covariance = (signal + np.diag(noise))[np.ix_(seen, seen)]
        return stats.multivariate_normal(mean[seen], covariance).logpdf(values[seen])

    def slope(**moved):
        first = posterior.blocks[0]
        first = replace(first, residuals=replace(first.residuals, **moved))
        return (density(posterior.with_blocks([first, posterior.blocks[1]])) - here) / h

    found, here = sweep(panel, posterior, variances=True), density(posterior)
    levels = posterior.prior.levels.copy()
    levels[0, [0, 1], [1, 0]] += h
    moved = replace(posterior, prior=replace(posterior.prior, levels=levels))
    assert (density(moved) - here) / h == pytest.approx(
        np.subtract(*found.gradient)[0, 0, 1], abs=1e-2
    )
    squares, degrees = found.variances[0][2:]
    site_noise = posterior.blocks[0].residuals.site_noise + np.array([h, 0])
    assert slope(site_noise=site_noise) == pytest.approx((squares - degrees)[0] / 2, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_elbo_is_that_of_the_pymc_model(family):
    """By Monte Carlo. Given the scores, the variables behind them have their prior; and given
    everything else, those behind the personal residuals have their Gaussian conditional."""
    model, fit, _ = small(family)
    state, rng, latent = fit._state, np.random.default_rng(0), model.to_pymc(latent=True)
    fitted, names, q = state.fitted, Names(state.structure), state.fitted.n_terms
    panel = CohortPrediction.of(state, state.cohort).panel
    basis, batches = panel.basis(), list(panel.conditioned(state.posterior, apart=True))
    sums = basis.combine(np.eye(len(basis.level)))
    roots = np.linalg.cholesky(state.posterior.prior.levels)[basis.level]
    to_scores = np.einsum("im,mab->iamb", sums, roots).reshape(2 * len(sums), -1)
    prior = stats.multivariate_normal(cov=to_scores @ to_scores.T, allow_singular=True)
    back, lasting = np.linalg.pinv(to_scores), basis.level < 3
    log_p = interpret(latent.value_vars, [latent.logp(jacobian=False)])

    def term():
        log_q = []

        def normal(mean, covariance):
            root, white = np.linalg.cholesky(covariance), rng.standard_normal(len(mean))
            log_q.append(stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum())
            return mean + root @ white

        scores = np.zeros((len(sums), 2))
        for found in batches:
            for rows, mean, covariance in zip(found.people.rows, *found.scores[:2], strict=True):
                scores[rows] = normal(mean.ravel(), covariance.reshape(mean.size, -1)).reshape(
                    -1, 2
                )
        white = rng.standard_normal(to_scores.shape[1])
        white += back @ (scores.ravel() - to_scores @ white)
        log_q.append(stats.norm.logpdf(white).sum() - prior.logpdf(scores.ravel()))
        point = {"standard_scores": white.reshape(-1, 2)}
        regressors = np.hstack([panel.table.design, scores @ fitted.change.T])
        for k, (block, each) in enumerate(zip(fitted.blocks, state.observations, strict=True)):
            covariances = (block.axes * block.spread[:, None]) @ block.axes.T
            drawn = np.array(list(map(normal, block.mean, covariances)))
            units = (
                each.unit[:, None]
                / np.r_[state.preprocessing.term_units, [1] * (drawn.shape[1] - 2)]
            )
            if np.count_nonzero(fitted.change) > fitted.rank:
                units[:, q:] = block.prior.variance[q:] ** -0.5
            c, variance = drawn * units, np.ones(len(drawn))
            log_q.append(-np.log(units).sum())
            point[names.mean(k)], point[f"patterns_{names.blocks[k]}"] = c[:, 0], c[:, q:]
            point[names.slopes(k)], point[names.own("effects", k)] = c[:, 1:2].T, c[:, 2:q].T
            for group in state.structure.groups_of(k):
                point[names.loadings[group, k]] = (
                    c[:, q:] @ fitted.change[block.columns[q:] - q, group.columns]
                )
            if each.gaussian:
                noise = stats.invgamma(block.noise_shape, scale=block.noise_shape / block.precision)
                variance = noise.rvs(random_state=rng)
                point[f"{names.noise(k)}_log__"] = np.log(variance * each.unit**2)
                log_q.append((noise.logpdf(variance) - 2 * np.log(each.unit)).sum())
            left = (panel.values[k] - regressors[:, block.columns] @ drawn.T) / np.sqrt(variance)
            weights, columns = (
                panel.weights[k] / block.residuals.site_noise[panel.visits.site, None],
                [],
            )
            for j, rho in enumerate(block.residuals.personal):
                z = sums[:, lasting] * np.sqrt(rho[basis.level[lasting]])
                covariance = np.linalg.inv(np.eye(z.shape[1]) + (z.T * weights[:, j]) @ z)
                columns.append(normal(covariance @ z.T @ (weights * left)[:, j], covariance))
            point[names.own("standard_residuals", k)] = np.transpose(columns)
        return log_p(*(point[x.name] for x in latent.value_vars))[0] - sum(log_q)

    terms = [term() for _ in range(200)]
    assert stats.sem(terms) < 0.5
    assert fit.elbo == pytest.approx(np.mean(terms), abs=4 * stats.sem(terms))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aligned draws")
def test_nuts_finds_the_same_scores_and_forecasts(tmp_path):
    ranks = {"joint_rank": 1, "individual_ranks": 0}
    data = pj.simulate(25, [5, 4], **ranks, joint_share=0.5, visits=3, sites=2, random_seed=0)
    model = pj.ProJIVE(data.blocks, **ranks, **data.design)
    fit, posterior = model.fit(), model.sample(100, tune=150, chains=1, random_seed=0)
    draws = posterior.scores.values[0, :, :, 0]
    assert np.corrcoef(draws.mean(axis=0), fit.scores.values[:, 0])[0, 1] > 0.99
    posterior.save(tmp_path / "posterior.nc")
    ours, theirs = (x.forecast(4.0, "block1") for x in (fit, pj.load(tmp_path / "posterior.nc")))
    assert abs((ours["estimate"] - theirs["estimate"]) / ours["sd"]).max() < 0.5
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.25)
    assert "scores_joint" in posterior.to_arviz()["posterior"]


def test_a_sites_posterior_is_the_dense_one():
    rng = np.random.default_rng(0)
    loadings, v, shift = (
        rng.standard_normal((5, 2)),
        rng.uniform(0.1, 1, 5),
        np.array([[1, 0.3], [0.3, 0.5]]),
    )
    found = sites.Evidence(rng.standard_normal((1, 5)), rng.uniform(1, 9, (1, 5)), np.array([4]))
    effects = sites.effects(found, loadings, np.eye(2), shift, v)
    total = loadings @ (shift + np.eye(2) / 4) @ loadings.T + np.diag(v + 1 / found.information[0])
    inverse, cross = np.linalg.inv(total), shift @ loadings.T
    np.testing.assert_allclose(effects.shift[0], cross @ inverse @ found.estimate[0])
    np.testing.assert_allclose(effects.shift_covariance[0], shift - cross @ inverse @ cross.T)
    np.testing.assert_allclose(effects.own[0], v * (inverse @ found.estimate[0]))
    np.testing.assert_allclose(effects.own_variance[0], v - v**2 * np.diag(inverse))


def test_a_site_of_few_cells_keeps_a_noise_scale_near_one():
    """Both sites' residuals are a tenth of the usual; they have 2 and 2,000 cells."""
    residuals, cells = Residuals.start(1, 0, 2), np.array([2.0, 2000.0])
    for _ in range(50):
        scale = residuals.site_noise
        residuals = residuals.with_site_noise([0.1 * cells / scale**2, cells / scale], cells > 0)
    assert residuals.site_noise[0] > 0.8
    assert residuals.site_noise[1] == pytest.approx(0.1, abs=0.01)
