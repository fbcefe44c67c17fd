"""A variational fit under the user's priors, against the PyMC model's density and NUTS."""

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pmjive as pj
from pmjive.backend.compat import interpret
from pmjive.model import noise_priors, scale_mixtures
from tests import support
from tests.solvers.test_elbo import Sampler

pytestmark = pytest.mark.usefixtures("without_compiling")
RANKS = {"joint_rank": 1, "individual_ranks": {"a": 2, "b": 0}}


def normal(sd):
    return lambda name, dims: pm.Normal(name, 0, sd, dims=dims)


@pytest.fixture(scope="module")
def data():
    return pj.simulate(100, {"a": 9, "b": 6}, **RANKS, missing_cells=0.05, random_seed=0)


@pytest.fixture(scope="module")
def model(data):
    return pj.ProJIVE(data.blocks, **RANKS, noise="diagonal")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loadings", "slack"),
    [
        (normal(0.4), 0),
        ("weak", 1.5),
        ("ard", 1.5),
        (lambda name, dims: pm.Laplace(name, 0, 0.5, dims=dims), 1.5),
    ],
)
def test_the_elbo_is_that_of_the_pymc_model(model, loadings, slack):
    """It is a little lower for a scale mixture, whose scales it takes for independent."""
    priors = pj.Priors(loadings=loadings, noise="weak")
    fit = model.fit("variational", priors=priors)
    latent, draw = model.to_pymc(latent=True, priors=priors), Sampler(fit, standardised=False)
    log_p = interpret(latent.value_vars, [latent.logp(jacobian=False)])
    unit = fit._state.unit
    terms = []
    for point, log_q in (draw() for _ in range(400)):
        means = np.r_[point["mean_a"], point["mean_b"]] / unit
        # Its intercepts' prior is the learnt model's, and the PyMC model's is then narrower.
        wider = (stats.norm.logpdf(means, 0, 5) - stats.norm.logpdf(means)).sum()
        terms.append(log_p(*(point[x.name] for x in latent.value_vars))[0] + wider - log_q)
    error = 4 * stats.sem(terms)
    assert error < 2
    assert np.mean(terms) - error - slack < fit.elbo < np.mean(terms) + error


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The aligned draws")
@pytest.mark.parametrize("loadings", ["weak", normal(0.08)])
def test_the_implied_covariance_is_that_of_nuts(model, loadings):
    priors = pj.Priors(loadings=loadings)
    fit = model.fit("variational", priors=priors)
    w, noise = support.stacked(model.sample(200, tune=200, chains=1, priors=priors, random_seed=0))
    ours, our_noise = support.stacked(fit)
    draws = (w @ w.mT)[0][:, *np.triu_indices(15, 1)]
    deviates = ((ours @ ours.T)[np.triu_indices(15, 1)] - draws.mean(axis=0)) / draws.std(axis=0)
    assert np.sqrt(np.mean(deviates**2)) < 0.5
    assert np.sqrt(np.mean(((our_noise - noise[0].mean(0)) / noise[0].std(0)) ** 2)) < 0.5


def test_a_fits_own_priors_give_it_back(data):
    model = pj.ProJIVE(data.blocks)
    learnt = model.fit()
    again = model.fit("variational", priors=learnt.priors)
    assert again.elbo == pytest.approx(learnt.elbo, abs=0.2)
    np.testing.assert_allclose(
        again.variance_explained.sum("component"),
        learnt.variance_explained.sum("component"),
        atol=0.005,
    )
    assert len(again.sharing) == len(learnt.sharing)


def test_the_horseshoe_shrinks_the_null_loadings_and_spares_the_others():
    rng = np.random.default_rng(0)
    truth = np.where(np.arange(80) % 10, 0, 1.5)
    values = np.outer(rng.normal(size=60), truth) + rng.normal(size=(60, 80))
    model = pj.ProJIVE(np.hsplit(values, 2), joint_rank=1, individual_ranks=0)
    fits = (model.fit("variational", priors=pj.Priors(loadings=x)) for x in ("horseshoe", "weak"))
    sparse, dense = (np.abs(support.stacked(fit)[0][:, 0]) for fit in fits)
    shrinkage = sparse / dense
    assert shrinkage[truth == 0].max() < shrinkage[truth != 0].min()
    assert np.median(shrinkage[truth == 0]) < 0.5


def test_the_horseshoes_density_is_the_integral_over_its_scales():
    def density(local, overall):
        prior = 2 * stats.cauchy.pdf(np.exp(local), 0, np.exp(overall)) * np.exp(local + overall)
        prior *= 2 * stats.t.pdf(np.exp(overall), 2, 0, 0.02)
        return prior * stats.norm.pdf(0.3, 0, (1 + np.exp(-2 * local)) ** -0.5)

    grid = np.linspace(-16, 10, 521)
    expected = integrate.trapezoid(integrate.trapezoid(density(grid, grid[:, None]), grid), grid)
    bound = scale_mixtures.RegularisedHorseshoe(0.02).bound
    square = np.array([[0.09]])
    assert bound(square, square).log_density == pytest.approx(np.log(expected), abs=0.01)
    slope = (bound(square + 1e-7, square).log_density - bound(square, square).log_density) / 1e-7
    assert bound(square, square).own[0, 0] == pytest.approx(-2 * slope, rel=1e-4)


@pytest.mark.parametrize("h", [5.0, 200.0])
def test_a_gamma_priors_bound_is_just_below_the_evidence(h):
    found = noise_priors.GammaNoise(2.0, 4.0).posterior(np.array([h]), np.array([0.4 * h]))
    v = np.geomspace(1e-3, 1e2, 20_001)
    joint = stats.gamma.pdf(v, 2, scale=1 / 4) * np.exp(-h * np.log(v) - 0.4 * h / v)
    evidence = integrate.trapezoid(joint, v)
    assert 0 < np.log(evidence) - found.elbo < 0.2 / h
    assert found.precision == pytest.approx(integrate.trapezoid(joint / v, v) / evidence, rel=0.01)


def test_priors_go_to_the_variational_fit_where_there_is_no_mode():
    data = pj.simulate(
        60, {"a": 6, "b": 6}, **RANKS, visits=2, family={"b": "bernoulli"}, random_seed=0
    )
    model = pj.ProJIVE(data.blocks, **RANKS, family={"b": "bernoulli"}, **data.design)
    priors = pj.Priors(loadings={(None, "b"): normal(0.01)})
    fit = model.fit(priors=priors)
    assert fit.priors.loadings == priors.loadings
    assert "variational, under given priors" in repr(fit)
    assert abs(fit.loadings["b"]).max() < 0.01 < abs(model.fit().loadings["b"]).max() / 10


def test_a_saved_fit_says_that_it_lacks_its_priors(model, tmp_path):
    fit = model.fit("variational", priors=pj.Priors())
    fit.save(tmp_path / "fit.nc")
    loaded = pj.load(tmp_path / "fit.nc")
    assert (loaded.elbo, loaded.log_prior) == (fit.elbo, fit.log_prior)
    with pytest.raises(ValueError, match="was given its priors"):
        _ = loaded.priors
    with pytest.raises(ValueError, match="give priors too"):
        model.fit("variational", init=loaded)


@pytest.mark.parametrize(
    "priors",
    [
        pj.Priors(loadings=lambda name, dims: pm.Normal(name, 1, 1, dims=dims)),
        pj.Priors(loadings=lambda name, dims: pm.Uniform(name, -3, 3, dims=dims)),
        pj.Priors(
            loadings=lambda name, dims: pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd"), dims=dims)
        ),
        pj.Priors(noise=lambda name, dims: pm.HalfNormal(name, dims=dims)),
    ],
)
def test_a_prior_that_it_cannot_hold_is_refused(model, priors):
    with pytest.raises(ValueError, match=r"[Uu]se sample\(\)"):
        model.fit("variational", priors=priors)
