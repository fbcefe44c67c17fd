"""Both kernels with people and sites, against dense algebra, the PyMC model's density and NUTS."""

from dataclasses import replace
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmjive as pj
from pmjive.backend import stacks
from pmjive.backend.compat import interpret
from pmjive.data.preprocessing.row_data import RowReader
from pmjive.engine import batches, sites
from pmjive.engine.data import InMemory
from pmjive.engine.units import Request
from pmjive.estimates import prediction
from pmjive.model.level_priors import Basis, Residuals
from pmjive.model.names import Names
from pmjive.posterior.parameters import Widening
from tests.cohorts import dense

pytestmark = pytest.mark.usefixtures("without_compiling")
RANKS = {"joint_rank": 1, "individual_ranks": {"a": 1, "b": 0}}
DESIGNS = ["own times", "same times", "people", "sites alone"]


def small(family="gaussian", kind="own times"):
    """People with one to three visits, one twice at one time, one who moves, and missing cells."""
    regular = kind == "same times"
    options = {"visits": 3, "sites": 2, "missing_cells": 0.1 * (not regular), "random_seed": 1}
    data = pj.simulate(14, {"a": 4, "b": 3}, **RANKS, family={"a": family}, **options)
    design = pd.DataFrame(data.design).drop(["s1_v2", "s1_v3", "s2_v3"])
    design["time"] = design["time"].round() if regular else design["time"]
    design.loc["s3_v2", "time"] = 0.0
    design.loc["s4_v3", "site"] = design["site"][design["site"] != design["site"]["s4_v1"]].iloc[0]
    design = design.drop(
        columns={"people": "time", "sites alone": ["person", "time"]}.get(kind, [])
    )
    blocks = {name: x.reindex(design.index) for name, x in data.blocks.items()}
    age = pd.Series(np.sin(np.arange(len(design))), design.index, name="age")
    model = pj.ProJIVE(blocks, **RANKS, family={"a": family}, covariates=age, **design)
    person = design.get("person", design.index)
    return model, model.fit(), dense.kernels(person, design.get("time"))


def units_of(state):
    reader = RowReader.of(state.preprocessing, state.unit, state.cohort)
    rows = reader.read(state.cohort.whole())
    return rows, batches.of_subjects(rows, state.observations, state.posterior.size)


class Point(NamedTuple):
    """A state whose parameters are known, with its cells flattened by row."""

    state: object
    units: list
    kernels: np.ndarray
    score_mean: np.ndarray
    mean: np.ndarray
    values: np.ndarray

    def covariances(self, posterior=None):
        posterior = posterior or self.state.posterior
        return dense.covariance(posterior, self.kernels, self.state.cohort.site)

    def density(self, posterior=None):
        *_, signal, noise = self.covariances(posterior)
        seen = ~np.isnan(self.values)
        covariance = (signal + np.diag(noise))[np.ix_(seen, seen)]
        return stats.multivariate_normal(self.mean[seen], covariance).logpdf(self.values[seen])

    def sums(self):
        request = methodcaller("sums", Request(variances=True))
        return InMemory(self.units).total(self.state.posterior, request)


@pytest.fixture(scope="module", params=DESIGNS)
def point(request):
    """Its scores have a mean, which depends on the design."""
    _, fit, kernels = small("gaussian", request.param)
    posterior = fit._state.posterior.of_components().means()
    slopes = np.random.default_rng(0).normal(0, 0.3, (posterior.n_terms, posterior.rank))
    prior = posterior.prior.restructured(np.arange(posterior.rank))
    posterior = posterior.with_blocks(replace(x, widening=Widening()) for x in posterior.blocks)
    posterior = replace(posterior, prior=replace(prior, slopes=slopes))
    state = replace(fit._state, posterior=posterior)
    rows, units = units_of(state)
    score_mean = rows.design @ slopes
    regressors = np.hstack([rows.design, score_mean])
    means = [regressors @ x.mean.T + x.sites.mean.T[rows.site] for x in posterior.blocks]
    flat = (np.hstack(x).ravel() for x in (means, rows.values))
    return Point(state, units, kernels, score_mean.ravel(), *flat)


def test_scores_and_cells_are_the_dense_conditionals(point):
    state, seen = point.state, ~np.isnan(point.values)
    scores, cross, signal, noise = point.covariances()
    inverse = np.linalg.inv((signal + np.diag(noise))[np.ix_(seen, seen)])
    estimate, sd = np.concatenate([prediction.cells(state, state.cohort, k) for k in (0, 1)], -1)
    cells = state.preprocessing.forward(estimate, state.cohort.design) / state.unit, sd / state.unit
    cases = (
        (prediction.scores(state, state.cohort)[:2], point.score_mean, np.diag(scores), cross),
        (cells, point.mean, np.diag(signal) + noise, signal),
    )
    for (estimate, sd), centre, variance, covariance in cases:
        gain = covariance[seen].T @ inverse
        moved = gain @ (point.values - point.mean)[seen]
        np.testing.assert_allclose(estimate.ravel(), centre + moved, atol=1e-7)
        np.testing.assert_allclose(
            sd.ravel() ** 2, variance - (gain * covariance[seen].T).sum(1), atol=1e-7
        )


def test_the_log_density_is_the_dense_one(point):
    state = point.state
    jacobian = np.log(np.tile(state.unit, len(point.kernels[0])))[~np.isnan(point.values)].sum()
    found = prediction.scores(state, state.cohort, density=True)[2].sum()
    assert found == pytest.approx(point.density() - jacobian, abs=1e-7)


@pytest.mark.parametrize("given_data", [False, True])
def test_drawn_linear_predictors_have_the_dense_moments(point, given_data):
    posterior, rng, number = point.state.posterior, np.random.default_rng(0), 1000
    *_, covariance, noise = point.covariances()
    mean, seen = point.mean, ~np.isnan(point.values)
    if given_data:
        gain = covariance[seen].T @ np.linalg.inv((covariance + np.diag(noise))[np.ix_(seen, seen)])
        mean = mean + gain @ (point.values - mean)[seen]
        covariance = covariance - gain @ covariance[seen]
    drawn = np.empty((number, len(point.kernels[0]), len(point.state.unit)))
    for units in point.units:
        conditional = units.condition(posterior)
        for eta in drawn:
            latents = conditional.draw(rng) if given_data else units.draw(posterior, rng)
            eta[units.rows] = np.hstack(units.linear_predictors(posterior, latents))
    sd = np.sqrt(np.diag(covariance))
    standard = (drawn.reshape(number, -1) - mean) / sd
    # The largest of 37,000 errors is about 4.3 standard errors, each at most sqrt(2 / number).
    assert np.abs(standard.mean(axis=0)).max() < 4.5 / np.sqrt(number)
    error = standard.T @ standard / number - covariance / np.outer(sd, sd)
    assert np.abs(error).max() < 4.5 * np.sqrt(2 / number)


def test_the_variances_gradients_and_information_are_those_of_the_dense_density(point):
    posterior, seen, h = point.state.posterior, ~np.isnan(point.values), 1e-6
    sums, here = point.sums(), point.density()

    def slope(**moved):
        first = posterior.blocks[0]
        first = replace(first, residuals=replace(first.residuals, **moved))
        return (point.density(posterior.with_blocks([first, posterior.blocks[1]])) - here) / h

    residuals, by_site = posterior.blocks[0].residuals, sums.residuals[0]
    expected = (by_site.site_squares - by_site.site_degrees)[0] / 2
    moved = residuals.site_noise + np.array([h, 0])
    assert slope(site_noise=moved) == pytest.approx(expected, abs=1e-2)
    if len(point.kernels) == 1:
        return
    moved = residuals.personal.copy()
    moved[1, 0] *= np.exp(h)
    assert slope(personal=moved) == pytest.approx(sums.residuals[0].gradient[1, 0], abs=1e-3)
    observed, expected, information = sums.scores.of_visits
    levels = posterior.prior.levels.copy()
    levels[0, [0, 1], [1, 0]] += h
    moved = replace(posterior, prior=replace(posterior.prior, levels=levels))
    gradient = (observed - expected)[0, 0, 1]
    assert (point.density(moved) - here) / h == pytest.approx(gradient, abs=1e-2)
    *_, signal, noise = point.covariances()
    inverse = np.linalg.inv((signal + np.diag(noise))[np.ix_(seen, seen)])
    for found, w in zip(information, posterior.factor_loadings().T, strict=True):
        each = [inverse @ np.kron(k, np.outer(w, w))[np.ix_(seen, seen)] for k in point.kernels]
        np.testing.assert_allclose(found, np.einsum("lab,mba->lm", each, each) / 2, rtol=1e-6)


@pytest.mark.parametrize("size", [1, 4, 14])
@pytest.mark.parametrize("n_vectors", [3, 7, 60])
def test_stacks_of_small_and_of_large_matrices_are_numpys(size, n_vectors):
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(3, 5, size, size)), rng.normal(size=(n_vectors, size, 5))
    matrices = roots @ roots.mT + np.eye(size)
    stack, pattern = np.moveaxis(matrices, 1, -1), np.sort(np.arange(n_vectors) % 3)
    inverse, log_det = stacks.inverted(stack.copy())
    np.testing.assert_allclose(np.moveaxis(inverse, -1, 1), np.linalg.inv(matrices), atol=1e-12)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(matrices)[1])
    product = stacks.product(stack, np.moveaxis(roots, 1, -1))
    np.testing.assert_allclose(np.moveaxis(product, -1, 1), matrices @ roots)
    expected = np.einsum("njab,nbj->naj", matrices[pattern], vectors)
    np.testing.assert_allclose(stacks.times(stack, vectors, pattern), expected)
    expected = np.einsum("np,naj,nbj->pabj", np.eye(3)[pattern], vectors, vectors)
    np.testing.assert_allclose(stacks.outer_sums(vectors, pattern, 3), expected)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("kind", ["own times", "sites alone"])
def test_the_elbo_is_that_of_the_pymc_model(family, kind):
    """By Monte Carlo. Given the scores, the variables behind them have their prior; and given
    everything else, those behind the personal residuals have their Gaussian conditional."""
    model, fit, kernels = small(family, kind)
    state, rng, latent = fit._state, np.random.default_rng(0), model.to_pymc(latent=True)
    fitted, names, q = state.posterior, Names(state.structure), state.posterior.n_terms
    rows, units = units_of(state)
    terms_of = np.zeros((2, 2, len(rows), 4))  # block, w or h, row, feature
    people = []  # each one's rows, and the mean and covariance of their scores
    for batch in units:
        batch.settle(fitted)
        found = batch.condition(fitted.of_components())
        covariance = getattr(found, "joint_covariance", found.covariance)
        pattern = getattr(batch, "pattern", found.pattern)
        members = batch.rows.reshape(len(pattern), -1)
        people += zip(
            members, found.mean.reshape(len(pattern), -1), covariance[pattern], strict=True
        )
        for k in (0, 1):
            terms_of[k, :, batch.rows, : 4 - k] = np.stack(batch.terms(k), axis=1)
    basis = Basis.of(state.preprocessing.study, state.cohort.visits)
    sums = basis.combine(np.eye(len(basis.level)))
    levels = getattr(state.score_prior, "levels", state.score_prior.covariance[None])
    roots = np.linalg.cholesky(levels)[basis.level]
    to_scores = np.einsum("im,mab->iamb", sums, roots).reshape(2 * len(sums), -1)
    prior = stats.multivariate_normal(cov=to_scores @ to_scores.T, allow_singular=True)
    back, lasting = np.linalg.pinv(to_scores), basis.level < len(kernels) - 1
    log_p = interpret(latent.value_vars, [latent.logp(jacobian=False)])
    design = rows.with_site_columns(2)
    term_units = np.array([term.unit for term in state.preprocessing.design.terms])

    def term():
        log_q = []

        def normal(mean, covariance):
            root, white = np.linalg.cholesky(covariance), rng.standard_normal(len(mean))
            log_q.append(stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum())
            return mean + root @ white

        scores = np.zeros((len(sums), 2))
        for members, mean, covariance in people:
            scores[members] = normal(mean, covariance).reshape(-1, 2)
        point = {names.scores(g): scores[:, g.columns] for g in state.structure.groups}
        if lasting.any():
            white = rng.standard_normal(to_scores.shape[1])
            white += back @ (scores.ravel() - to_scores @ white)
            log_q.append(stats.norm.logpdf(white).sum() - prior.logpdf(scores.ravel()))
            point["standard_scores"] = white.reshape(-1, 2)
        for k, (block, each) in enumerate(zip(fitted.blocks, state.observations, strict=True)):
            # The regressors are the design, the sites and then the factors.
            axes = np.insert(block.axes, q, block.sites.axes, axis=0)
            covariances = (axes * block.spread[:, None]) @ axes.T
            covariances[:, [q, q + 1], [q, q + 1]] += block.sites.variance
            means = np.hstack([block.on_terms(q), block.mean[:, q:]])
            drawn = np.array(list(map(normal, means, covariances)))
            change, first = fitted.change[fitted.factors_of(k)], q + 2
            units = each.unit[:, None] / np.r_[term_units, [1] * len(change)]
            if np.count_nonzero(fitted.change) > fitted.rank:
                units[:, first:] = block.prior.variance[q:] ** -0.5
            c, variance = drawn * units, np.ones(len(drawn))
            log_q.append(-np.log(units).sum())
            point[names.mean(k)], point[f"patterns_{names.blocks[k]}"] = c[:, 0], c[:, first:]
            point[names.slopes(k)], point[names.effects(k)] = c[:, 1:2].T, c[:, 2:first].T
            for group in state.structure.groups_of(k):
                point[names.loadings[group, k]] = c[:, first:] @ change[:, group.columns]
            if each.gaussian:
                noise = stats.invgamma(block.noise_shape, scale=block.noise_shape / block.precision)
                variance = noise.rvs(random_state=rng)
                point[f"{names.noise(k)}_log__"] = np.log(variance * each.unit**2)
                log_q.append((noise.logpdf(variance) - 2 * np.log(each.unit)).sum())
            if not lasting.any():
                continue
            w, h = terms_of[k, ..., : 4 - k] / block.residuals.site_noise[rows.site, None]
            left = (h - w * (np.hstack([design, scores @ change.T]) @ drawn.T)) / np.sqrt(variance)
            columns = []
            for j, rho in enumerate(block.residuals.personal):
                z = sums[:, lasting] * np.sqrt(rho[basis.level[lasting]])
                covariance = np.linalg.inv(np.eye(z.shape[1]) + (z.T * w[:, j]) @ z)
                columns.append(normal(covariance @ z.T @ left[:, j], covariance))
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
    effects = sites.parts(found, loadings, np.eye(2), shift, v)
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
        residuals = residuals.with_site_noise(0.1 * cells / scale**2, cells / scale, cells > 0)
    assert residuals.site_noise[0] > 0.8
    assert residuals.site_noise[1] == pytest.approx(0.1, abs=0.01)
