"""The outcome's regression, against other libraries, closed forms and the PyMC model."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import pmjive as pj
from pmjive.backend.compat import interpret
from pmjive.data.outcomes import Outcome
from pmjive.estimates.outcome_regressors import regressors
from pmjive.model import constants
from pmjive.model.outcomes import without_predictors
from pmjive.posterior.outcome import Regressors
from pmjive.simulation.outcomes import KINDS
from pmjive.solvers.outcome import penalties, single_effects
from pmjive.solvers.outcome.regression import solve

pytestmark = pytest.mark.usefixtures("without_compiling")


def known_scores(x):
    n, rank = x.shape
    nothing = np.zeros((n, 1))
    spread = np.zeros((1, rank, rank))
    return Regressors(
        np.ones((n, 1)), x, spread, np.zeros(n, int), nothing, nothing > 0, np.full((1, rank), 0.5)
    )


@pytest.mark.parametrize("kind", ["number", "classes", "ordered", "survival"])
def test_with_many_subjects_it_is_maximum_likelihood(kind):
    rng = np.random.default_rng(0)
    x, event = rng.normal(size=(3000, 2)), rng.random(3000) < 0.7
    eta, levels = x @ [1, -0.5], (0, 1, 2) * (kind in ("classes", "ordered"))
    if kind == "number":
        y = eta + rng.normal(size=3000)
        expected = sm.OLS(y, sm.add_constant(x)).fit().params[1:] / y.std()
    elif kind == "survival":
        y = np.sqrt(rng.exponential(size=3000) / np.exp(eta))
        expected = sm.PHReg(y, x, event).fit().params
    elif kind == "ordered":
        y = np.digitize(eta + rng.logistic(size=3000), [-1, 0.5])
        expected = OrderedModel(y, x, distr="logit").fit(method="bfgs", disp=0).params[:2]
    else:
        y = (np.c_[0 * eta, x[:, 0], eta] + rng.gumbel(size=(3000, 3))).argmax(axis=1)
        expected = sm.MNLogit(y, sm.add_constant(x)).fit(disp=0).params[1:, 1]
    values = np.c_[y, event] * 1.0
    likelihood = without_predictors(Outcome(kind, (), levels), values)
    found, converged = solve(known_scores(x), values, likelihood, [slice(0, 1)], 1.0)
    slopes = found.mean[1:, -1] - found.mean[1:, 0] * (kind == "classes")
    assert converged
    np.testing.assert_allclose(slopes, expected, atol=0.03)


@pytest.mark.parametrize("p", [5, 50])
def test_the_penalties_are_averaged_by_their_dense_evidence(p):
    rng = np.random.default_rng(0)
    x, fixed, w = rng.normal(size=(30, p)), rng.normal(size=(30, 2)), rng.uniform(0.5, 2, 30)
    y, shapes = (
        x[:, :3].sum(axis=1) + rng.normal(size=30),
        np.array([np.ones(p), np.arange(p) < 3]) * 1.0,
    )
    scaled, tau = shapes / (shapes @ (x**2).mean(axis=0))[:, None], penalties._TAU
    base = fixed @ fixed.T + np.diag(1 / w)
    logs = [
        [stats.multivariate_normal(cov=base + t * (x * s) @ x.T).logpdf(y) for t in tau]
        for s in scaled
    ]
    share = special.softmax(logs + penalties._PRIOR) @ (tau / (1 + tau))
    found = penalties.averaged(fixed, x, shapes, w[:, None], y[:, None], 0)
    np.testing.assert_allclose(found, share @ scaled / (1 - share.sum()), rtol=1e-6)


def single_effects_on(candidates, y, degrees=0.0):
    plain = [single_effects.Marginal(np.ones(len(y)), np.zeros((len(y), 0)), 0.0)]
    chosen = single_effects.likeliest(candidates, y[:, None], [plain])
    return single_effects.fitted(candidates, chosen, y[:, None], plain, degrees, 1.0)


@pytest.mark.parametrize("degrees", [0.0, 100.0])
def test_single_effects_are_found_where_they_are_and_nowhere_else(degrees):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(100, 300)), rng.normal(size=(100, 20))
    found = single_effects_on(x, x[:, 7] - x[:, 9] + noise[:, 0], degrees).mean[:, 0]
    assert np.flatnonzero(np.abs(found) > 0.1).tolist() == [7, 9]
    by_chance = [np.var(x @ single_effects_on(x, y, degrees).mean) for y in noise.T]
    assert np.mean(by_chance) < 0.01


def test_expectation_propagation_agrees_with_a_sum_over_every_set_of_effects():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 8)) + 0.5 * rng.normal(size=(60, 1))
    y = x[:, 0] * 0.5 - x[:, 1] * 0.3 + rng.normal(size=60)
    logs, means = [], []
    for number, ratio in zip(single_effects._NUMBERS, single_effects._RATIOS, strict=True):
        slab = min(number / 8, 0.5)
        for present in map(np.array, product([0, 1], repeat=8)):
            variance = present * ratio / (slab * 8)
            covariance = (x * variance) @ x.T + np.eye(60)
            weights = np.linalg.solve(covariance, y)
            log_prior = np.log(np.where(present, slab, 1 - slab)).sum() - np.log(9)
            logs.append(log_prior - (y @ weights + np.linalg.slogdet(covariance)[1]) / 2)
            means.append(variance * (weights @ x))
    found = single_effects_on(x, y)
    assert found.log_evidence == pytest.approx((special.logsumexp(logs), -y @ y / 2), abs=0.1)
    posterior = special.softmax([*logs, -y @ y / 2])[:-1]
    np.testing.assert_allclose(found.mean[:, 0], posterior @ means, atol=0.02)


def test_separated_classes_get_bold_probabilities(monkeypatch):
    rng, y = np.random.default_rng(0), np.arange(400) % 2
    blocks = [
        np.outer(y - 0.5, rng.normal(size=60)) * 0.6 + rng.normal(size=(400, 60)) for _ in "ab"
    ]

    def loss():
        fit = pj.ProJIVE([x[:80] for x in blocks], outcome=y[:80]).fit()
        chance = fit.predict_outcome([x[80:] for x in blocks])["probability"].values
        return -np.log(chance[np.arange(320), y[80:]]).mean()

    calibrated = loss()
    monkeypatch.setattr(constants, "CALIBRATION_SD", 0.0)
    assert calibrated < 0.9 * loss()


@pytest.mark.parametrize("kind", KINDS)
def test_the_pymc_model_has_the_same_likelihood(study_of, kind):
    """At the fit's means, the outcome's density differs between two values of its coefficients as
    the fit's own likelihood says."""
    study = study_of(kind)
    state, likelihood = study.fit._state, study.fit._state.outcome.likelihood
    with pm.Model() as model:
        part = study.model.build()
    for name, value in part.initvals().items():
        model.set_initval(model[name], value)
    point, rows = (
        model.initial_point(random_seed=0),
        regressors(state, state.cohort, state.outcome.spread),
    )
    density = interpret(model.value_vars, [model.logp(model["outcome"])])
    values, eta = state.cohort.outcome, state.outcome.linear_predictor(rows)[0]
    point |= {"outcome_sd_log__": np.log(getattr(likelihood, "unit", 1.0))}
    point |= {"outcome_hazard_log__": np.log(getattr(likelihood, "rates", 1.0))}
    point |= {"outcome_gaps_log__": np.log(np.diff(getattr(likelihood, "cutpoints", [0, 1])))}
    nothing = {
        name: 0 * x for name, x in point.items() if name.startswith("outcome") and "log" not in name
    }
    found = [density(*(at[x.name] for x in model.value_vars))[0] for at in (point, point | nothing)]

    def own(eta):
        predicted = likelihood.predicted(eta, 0 * eta)
        if kind == "number":
            return stats.norm.logpdf(values[:, 0], predicted["estimate"], likelihood.unit).sum()
        if kind == "survival":
            return (
                values[:, 1] @ eta[:, 0]
                + np.log(likelihood.survival(eta, 0 * eta, values[:, :1])).sum()
            )
        return np.log(predicted["probability"][np.arange(200), values[:, 0].astype(int)]).sum()

    assert found[0] - found[1] == pytest.approx(own(eta) - own(0 * eta), rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aligned draws")
def test_nuts_finds_the_same_coefficient_with_a_binary_block():
    options = {"joint_rank": 1, "individual_ranks": 0, "family": {"a": "bernoulli"}}
    data = pj.simulate(
        80, {"a": 4, "b": 8}, **options, joint_share=0.6, outcome="number", random_seed=0
    )
    model = pj.ProJIVE(data.blocks, **options, outcome=data.outcome)
    fit, posterior = model.fit(), model.sample(100, tune=100, chains=1, random_seed=0)
    drawn, slope = posterior.other_variables["outcome_scores_joint"], fit._state.outcome.mean[1, 0]
    assert 0 < float(drawn.std()) < abs(slope) / 3
    assert abs(float(drawn.mean()) - slope) < float(drawn.std())
    ours, theirs = (x.predict_outcome(data.blocks) for x in (fit, posterior))
    assert not np.allclose(ours["estimate"], theirs["estimate"], atol=0.01)
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < ours["sd"] / 2).all()
    np.testing.assert_allclose(theirs["sd"], ours["sd"], rtol=0.15)
