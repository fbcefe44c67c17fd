"""The censored likelihood, against quadrature, SciPy and `pm.Censored`."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pmjive as pj
from pmjive.backend.compat import interpret, interpreted
from pmjive.components import truncation
from pmjive.data.preprocessing.row_data import RowData, RowReader
from pmjive.engine import batches
from pmjive.model import censoring, constants
from pmjive.model.families.gaussian import GAUSSIAN
from pmjive.model.observation import Observation
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from tests.limits.studies import censored, implied

pytestmark = pytest.mark.usefixtures("without_compiling")


@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_a_tail_has_the_moments_and_the_draws_of_scipys_truncated_normal(side):
    limit = np.array([-9.0, -1.0, 0.5, 2.0, 12.0])
    standard = (limit - 1) / 2
    bounds = (-np.inf, standard) if side < 0 else (standard, np.inf)
    theirs = stats.truncnorm(*bounds, 1, 2)
    np.testing.assert_allclose(truncation.moments(1.0, 4.0, limit, side), theirs.stats(), rtol=1e-7)
    drawn = truncation.drawn(np.ones((4000, 5)), 2.0, limit, side, np.random.default_rng(0))
    assert stats.kstest(theirs.cdf(drawn).ravel(), "uniform").pvalue > 0.001


def test_a_tail_stays_finite_however_far_its_limit():
    depth = np.array([-1e9, -1e5, -301, -299, 40, 1e9, np.inf])
    tail = truncation.Tail.at(depth)
    np.testing.assert_allclose(tail.log_probability, special.log_ndtr(depth), atol=1e-12)
    np.testing.assert_allclose(1 - tail.lost[1:4], depth[1:4] ** -2, rtol=1e-3)
    near = np.array([-35.0, -29, -3, 0, 29])
    exact = np.exp(stats.norm.logpdf(near) - stats.norm.logcdf(near))
    np.testing.assert_allclose(truncation.Tail.at(near).hazard, exact, rtol=1e-10)
    assert (tail.lost > 0).all()
    assert (tail.lost <= 1).all()


def test_the_mean_of_a_clipped_variable_is_that_of_its_draws():
    lower, upper = np.array([-np.inf, 0.5, -1]), np.array([0, np.inf, 2])
    draws = stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5, 1, 2)[:, None].clip(lower, upper)
    found = truncation.clipped_mean(np.ones(3), np.full(3, 2.0), lower, upper)
    np.testing.assert_allclose(found, draws.mean(axis=0), atol=1e-4)


def rows_and_parameters():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(12, 5))
    values[rng.random(values.shape) < 0.1] = np.nan
    parameters = rng.normal(size=(12, 5)), rng.normal(size=(5, 2)), rng.uniform(0.2, 1, (12, 5))
    return values, parameters, rng


def test_a_row_with_one_censored_cell_has_its_exact_density():
    values, (mean, loadings, noise), rng = rows_and_parameters()
    values[:, 0] = rng.normal(size=12)
    sides = np.zeros(values.shape, dtype=int)
    sides[:, 0] = rng.choice([-1, 1], 12)
    exact = 0
    for x, side, variance in zip(values - mean, sides[:, 0], noise, strict=True):
        seen = np.flatnonzero(~np.isnan(x))[1:]
        covariance = loadings @ loadings.T + np.diag(variance)
        of_seen = covariance[np.ix_(seen, seen)]
        slopes = np.linalg.solve(of_seen, covariance[seen, 0])
        sd = np.sqrt(covariance[0, 0] - slopes @ covariance[seen, 0])
        exact += stats.multivariate_normal(cov=of_seen).logpdf(x[seen])
        exact += stats.norm.logcdf(side * (slopes @ x[seen] - x[0]) / sd)
    found = censoring.marginal_density(values, sides, mean, loadings, noise)[0]
    assert found == pytest.approx(exact, abs=1e-8)


def test_the_marginal_density_has_the_gradients_of_its_value():
    values, parameters, rng = rows_and_parameters()
    sides = rng.choice([-1, 0, 1], values.shape) * ~np.isnan(values)
    gradients = censoring.marginal_density(values, sides, *parameters)[1:]
    for i, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape)
        ends = [
            [x + sign * step if j == i else x for j, x in enumerate(parameters)] for sign in (1, -1)
        ]
        high, low = (censoring.marginal_density(values, sides, *end)[0] for end in ends)
        assert (high - low) / 2 == pytest.approx(np.vdot(gradient, step), rel=1e-5)


@pytest.mark.parametrize("method", ["em", "map"])
@interpreted()
def test_maximum_likelihood_is_the_optimum_of_pm_censored_with_the_score_integrated_out(method):
    data, lower = censored(0.35, widths=(4, 3), individual_ranks=0)
    upper = {name: x.quantile(0.9) for name, x in data.blocks.items()}
    model = pj.ProJIVE(data.blocks, **data.ranks, lower_limits=lower, upper_limits=upper)
    fit = model.fit(method)
    assert fit.converged

    low, high = (np.concatenate(list(x.values())) for x in (lower, upper))
    values = np.hstack(list(data.blocks.values())).clip(low, high)
    points = np.linspace(-6, 6, 61)
    weights = stats.norm.pdf(points)
    theta = pt.dvector()
    eta = theta[:7] + points[:, None, None] * np.ones((120, 1)) * theta[7:14]
    cells = pm.Censored.dist(pm.Normal.dist(eta, pt.exp(theta[[14] * 4 + [15] * 3])), low, high)
    by_point = pm.logp(cells, values).sum(axis=-1) + np.log(weights / weights.sum())[:, None]
    loss = -pt.logsumexp(by_point, axis=0).sum()
    # Without rewrites, PyMC 5's gradient is NaN beyond 8 standard deviations.
    function = interpret([theta], [loss, pt.grad(loss, theta)], simplify=True)
    start = np.r_[values.mean(axis=0), np.full(7, 0.1), 0, 0]
    exact = optimize.minimize(lambda x: tuple(function(x)), start, jac=True)
    assert np.abs(exact.jac).max() < 1e-3

    means = [fit.preprocessing[k]["intercept"] + fit.mean[k] for k in "ab"]
    loadings = np.concatenate([fit.loadings[k].values[:, 0] for k in "ab"])
    loadings *= np.sign(loadings @ exact.x[7:14])
    ours = np.r_[*means, loadings, [np.log(fit.noise_variance[k][0]) / 2 for k in "ab"]]
    # Expectation propagation is not exact, but far closer than sampling error.
    assert (np.abs(ours - exact.x) < 0.05 * np.sqrt(exact.hess_inv.diagonal())).all()
    assert fit.log_likelihood == pytest.approx(-exact.fun, rel=3e-4)
    assert fit.subject_log_likelihood().sum() == pytest.approx(fit.log_likelihood, abs=1e-6)


@interpreted()
def test_the_marginal_pymc_model_is_stationary_at_the_fit_with_sites_and_covariates():
    data, lower = censored(sites=3, missing_cells=0.05)
    ages = pd.DataFrame({"age": np.sin(np.arange(120))}, data.blocks["a"].index)
    options = data.ranks | data.design | {"covariates": ages, "lower_limits": lower}
    model = pj.ProJIVE(data.blocks, **options, noise="diagonal")
    fit = model.fit("em")
    built = model.to_pymc()
    fitted = fit.to_arviz()["posterior"]
    point = []
    for variable in built.free_RVs:
        value = fitted[variable.name].values[0, 0]
        point.append(value if built.rvs_to_transforms[variable] is None else np.log(value))
    outputs = [built.logp(jacobian=False), built.dlogp(jacobian=False)]
    density, gradient = interpret([built.rvs_to_values[x] for x in built.free_RVs], outputs)(*point)
    assert density == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert np.abs(gradient).max() < 0.02


def test_people_with_censored_cells_have_the_density_of_one_long_row():
    data, lower = censored(n=15, visits=3, missing_cells=0.1)
    model = pj.ProJIVE(data.blocks, **data.ranks, person=data.design["person"], lower_limits=lower)
    state = model.fit()._state
    point = state.posterior.means()
    rows = RowReader.of(state.preprocessing, state.unit, state.cohort).read(state.cohort.whole())
    (units,) = batches.of_subjects(rows, state.observations, point.size)
    assert units.settle(point, 1e-9)
    found = units.condition(point).log_density().sum()

    scores = point.prior.over_visits(units.schedules)[0].reshape(3 * point.rank, -1)
    loadings = np.kron(np.eye(3), point.factor_loadings()) @ np.linalg.cholesky(scores)
    noise = np.concatenate([1 / block.precision for block in point.blocks])
    personal = np.concatenate([block.residuals.personal[:, 0] for block in point.blocks]) * noise
    loadings = np.hstack([loadings, np.tile(np.diag(np.sqrt(personal)), (3, 1))])
    mean = np.hstack([block.fixed_part(rows.design, rows.site) for block in point.blocks])
    values, sides = np.hstack(rows.values), np.hstack(list(rows.sides.values()))
    by_person = [x[units.rows].reshape(15, -1) for x in (values, sides, mean)]
    expected = censoring.marginal_density(*by_person, loadings, np.tile(noise, (15, 3)))[0]
    expected -= (~np.isnan(values) & (sides == 0)).sum(axis=0) @ np.log(state.unit)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("design", [{}, {"sites": 3}, {"visits": 3}], ids=str)
def test_the_fit_recovers_what_the_whole_data_give(design):
    n = 200 if "visits" in design else 600
    data, lower = censored(0.4, n=n, widths=(10, 8), **design)
    options = data.ranks | (data.design or {}) | {"noise": "pooled"}
    whole = pj.ProJIVE(data.blocks, **options).fit()
    fit = pj.ProJIVE(data.blocks, **options, lower_limits=lower).fit()
    assert fit.converged
    assert np.vdot(implied(fit), implied(whole)) == pytest.approx(
        np.square(implied(whole)).sum(), rel=0.08
    )
    for k, block in enumerate(fit._state.posterior.blocks):
        other = whole._state.posterior.blocks[k]
        ratio = fit.noise_variance["ab"[k]] / whole.noise_variance["ab"[k]]
        assert ratio.mean() == pytest.approx(1, abs=0.06)
        np.testing.assert_allclose(block.residuals.site_noise, other.residuals.site_noise, rtol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aligned draws")
def test_gibbs_and_nuts_have_the_same_posterior():
    data, lower = censored(0.35, n=50, widths=(4, 3), individual_ranks=0)
    model = pj.ProJIVE(data.blocks, **data.ranks, lower_limits=lower)
    options = {"chains": 2, "cores": 1, "random_seed": 0}
    both = [model.fit().sample(1500, **options), model.sample(600, tune=300, **options)]
    gibbs, nuts = (x.covariance("a", "a").values.reshape(-1, 16) for x in both)
    # With 400 effective draws of each, a mean's error is 0.07 sd, and a spread's 5%.
    assert (np.abs(gibbs.mean(axis=0) - nuts.mean(axis=0)) < 0.25 * nuts.std(axis=0)).all()
    np.testing.assert_allclose(gibbs.std(axis=0), nuts.std(axis=0), rtol=0.25)


@pytest.mark.parametrize("share", [0.4, 0.6])
def test_heavy_censoring_keeps_the_ranks(share):
    found = []
    for seed in range(100, 112):
        data, lower = censored(share, 200, (30, 40), seed, joint_rank=2, individual_ranks=2)
        found.append(pj.ProJIVE(data.blocks, lower_limits=lower).fit().ranks == data.ranks)
    assert sum(found) >= 11


def test_limits_that_differ_by_batch_make_no_shared_component():
    data = censored(n=300, widths=(15, 15), joint_rank=0)[0]
    shares = np.array([0.05, 0.5])[np.arange(300) % 2]
    limits = {k: x.quantile(shares).set_axis(x.index) for k, x in data.blocks.items()}
    blocks = {k: x.clip(lower=limits[k]) for k, x in data.blocks.items()}
    assert pj.ProJIVE(blocks).fit().joint_rank > 0
    assert pj.ProJIVE(blocks, lower_limits=limits).fit().joint_rank == 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of the steps that diverge
@pytest.mark.parametrize("least_weight", [constants.LEAST_WEIGHT, 0.01])
def test_averaged_weights_reach_each_rows_mode_unless_steps_are_too_long(least_weight, monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(60, 1)) + 0.3 * rng.normal(size=(60, 6))
    values[rng.random(values.shape) < 0.05] = np.nan
    sides = -1 * (values < 0.6)
    values = values.clip(0.6)
    data = RowData(
        [values], np.ones((60, 1)), np.zeros((60, 1)), np.zeros(60, int), sides={0: sides}
    )
    block = BlockPosterior.at(np.arange(2), np.tile([0.0, 1.0], (6, 1)), np.full(6, 0.3**-2))
    point = ParameterPosterior((block,), 1, ScorePrior.standard(1))
    monkeypatch.setattr(constants, "LEAST_WEIGHT", least_weight)
    (units,) = batches.averaged(data, [Observation(GAUSSIAN, np.ones(6))])
    for _ in range(2000):
        found = units.condition(point).mean[:, 0]

    def loss(score, row, side):
        cells = stats.norm(score, 0.3)
        return score**2 / 2 - np.nansum(np.where(side, cells.logcdf(row), cells.logpdf(row)))

    modes = [optimize.minimize_scalar(loss, args=x).x for x in zip(values, sides, strict=True)]
    assert np.allclose(found, modes, atol=1e-4) == (least_weight > 0.01)
