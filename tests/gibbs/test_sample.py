"""`Fit.sample`, and what its posterior offers. All data are synthetic."""

import pickle
from unittest.mock import patch

import arviz as az
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pmjive as pj
from pmjive.backend.compat import group_of
from pmjive.estimates import gibbs
from pmjive.solvers.gibbs import chains, expansion, turning
from pmjive.support import memory
from tests.gibbs import extensions

pytestmark = pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning")

DATA = pj.simulate(100, {"a": 8, "b": 6}, joint_rank=1, individual_ranks=1, random_seed=0)
SHORT = {"tune": 10, "chains": 2, "random_seed": 0}


@pytest.fixture(scope="module")
def paper():
    return pj.ProJIVE(DATA.blocks, **DATA.ranks).fit("em")


@pytest.fixture(scope="module")
def posterior(paper):
    return paper.sample(60, **SHORT)


@pytest.mark.slow
def test_it_agrees_with_nuts_on_the_marginal_model_and_converges():
    model = pj.ProJIVE(DATA.blocks, **DATA.ranks)
    exact = model.fit("em").sample(random_seed=0, chains=2)
    assert exact.converged
    both = [x.covariance("a", "b") for x in (exact, model.sample(400, chains=1, random_seed=0))]
    tables = (x.values.reshape(*x.shape[:2], -1) for x in both)
    assert np.abs(extensions.differences(*tables)).max() < 4.5


def test_the_components_are_the_fits_own():
    data = pj.simulate(300, {"a": 12, "b": 12}, joint_rank=2, individual_ranks=2, random_seed=0)
    fit = pj.ProJIVE(data.blocks).fit()
    posterior = fit.sample(60, **SHORT)
    assert posterior.ranks == fit.ranks
    for name in fit.blocks:
        error = posterior.loadings[name].mean(["chain", "draw"]) - fit.loadings[name]
        assert (abs(error) < 2 * fit.loadings_sd[name]).all()
    error = posterior.scores.mean(["chain", "draw"]) - fit.scores
    assert float((error**2).mean()) < 0.02


def test_thinning_keeps_some_of_the_same_sweeps(paper, posterior):
    thinned = paper.sample(20, thin=3, **SHORT)
    every = posterior.covariance("a", "b")
    np.testing.assert_allclose(thinned.covariance("a", "b"), every[:, 2::3], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["weak", lambda name, dims: pm.Logistic(name, dims=dims)])
def test_the_draws_do_not_depend_on_the_processes(paper, prior):
    priors = pj.Priors(loadings={"a": prior})
    here, there = (paper.sample(10, priors=priors, cores=cores, **SHORT) for cores in (1, 2))
    np.testing.assert_allclose(here.covariance("a", "b"), there.covariance("a", "b"), atol=1e-6)
    assert ("NUTS" in str(here)) == callable(prior)


@pytest.mark.slow
@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(1e-3, 1e3), st.floats(1e-3, 1e3))
def test_the_draws_follow_the_blocks_units(first, second):
    def sampled(a, b):
        blocks = {"a": DATA.blocks["a"] * a + 5, "b": DATA.blocks["b"] * b}
        fit = pj.ProJIVE(blocks, **DATA.ranks).fit("em")
        return fit.sample(150, **SHORT).covariance("a", "b") / (a * b)

    plain, rescaled = sampled(1, 1), sampled(first, second)
    error = (plain - rescaled).mean(["chain", "draw"]) / plain.std(["chain", "draw"])
    assert abs(error).max() < 0.5


def test_chains_start_further_apart_than_the_posterior_is_wide(paper, posterior):
    with patch.object(chains, "run", side_effect=RuntimeError) as run, pytest.raises(RuntimeError):
        paper.sample(8, chains=30, random_seed=0)
    starts = [chain.draw.blocks[0].coefficients[:, 1] for chain in run.call_args.args[0]]
    width = posterior.loadings["a"][..., 0].std(["chain", "draw"]) / DATA.blocks["a"].values.std()
    assert np.std(starts, axis=0).mean() > 1.5 * width.mean()


def interrupted_at(number):
    keep = gibbs.Store.keep
    calls = iter(range(10**6))

    def counting(*arguments):
        if next(calls) == number:
            raise KeyboardInterrupt
        keep(*arguments)

    return patch.object(gibbs.Store, "keep", counting)


def test_an_interrupt_keeps_the_draws_so_far(paper, posterior):
    with (
        interrupted_at(50),
        patch.object(chains, "_ROUND_SECONDS", 0),
        pytest.warns(pj.ConvergenceWarning, match="interrupted, so each chain has 25 draws"),
    ):
        partial = paper.sample(60, **SHORT)
    np.testing.assert_allclose(partial.covariance("a", "b"), posterior.covariance("a", "b")[:, :25])
    with interrupted_at(3), pytest.raises(KeyboardInterrupt):
        paper.sample(60, **SHORT)


def test_draws_that_would_not_fit_are_refused_before_any_sweep(paper):
    with (
        patch.object(memory, "available", lambda: 2**27),
        patch.object(chains, "run", side_effect=AssertionError),
        pytest.raises(MemoryError, match="raise thin"),
    ):
        paper.sample(10**5)


def test_there_are_fewer_chains_by_default_where_the_draws_are_large(paper):
    assert paper.sample(8, tune=0).scores.sizes["chain"] == 4
    with patch("pmjive.results.sampling._LARGE", 1000):
        assert paper.sample(8, tune=0).scores.sizes["chain"] == 2


@pytest.mark.slow
def test_variance_passes_between_a_shared_component_and_a_blocks_own():
    """Block a knows both components well, and b says only faintly which of them it shares."""
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((500, 2))
    a = scores @ rng.standard_normal((2, 30)) + rng.standard_normal((500, 30))
    b = 0.25 * scores[:, :1] + rng.standard_normal((500, 6))
    fit = pj.ProJIVE([a, b], joint_rank=1, individual_ranks=[1, 0]).fit("em")

    def least():
        covariance = fit.sample(1500, tune=100, chains=1, random_seed=0).covariance(*fit.blocks)
        return float(az.ess(covariance.to_dataset())["covariance"].min())

    with_planes = least()
    with patch.object(turning, "_LEAPFROGS", 0):
        assert with_planes > 4 * least()


def test_the_warning_names_the_worst_quantity(paper):
    with pytest.warns(pj.ConvergenceWarning, match=r"falls to \d+ for the \w+ of .*block '[ab]'"):
        short = paper.sample(20, **SHORT)
    loadings = short.loadings["a"].drop_vars("group").to_dataset()
    assert short.ess <= float(az.ess(loadings)["loadings"].min())


def test_a_fit_is_sampled_under_the_priors_that_it_was_given(tmp_path):
    def narrow(name, dims):
        return pm.Normal(name, 0, 0.01, dims=dims)

    priors = pj.Priors(loadings={"a": narrow})
    fit = pj.ProJIVE(DATA.blocks, **DATA.ranks).fit(priors=priors)
    assert abs(fit.sample(8, **SHORT).loadings["a"].sel(component="a_1")).max() < 0.06
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="Pass them as priors="):
        pj.load(tmp_path / "fit.nc").sample(8)
    fit.save(tmp_path / "fit.nc", include_subjects=False)
    with pytest.raises(ValueError, match="include_subjects=False"):
        pj.load(tmp_path / "fit.nc").sample(8, priors=priors)


def test_a_saved_fit_gives_the_same_draws_and_they_are_saved_whole(paper, posterior):
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(paper)).sample(60, **SHORT)))
    np.testing.assert_allclose(again.covariance("a", "b"), posterior.covariance("a", "b"))
    assert str(again) == str(posterior)
    old, new = (group_of(x.to_arviz(predictive_draws=0), "log_prior") for x in (posterior, again))
    np.testing.assert_allclose(new.to_dataarray(), old.to_dataarray())


def test_the_log_prior_is_the_priors_density(posterior):
    data = posterior.to_arviz(predictive_draws=0)
    noise = group_of(data, "posterior")["noise_variance_b"]
    variance = posterior._state.unit[-1] ** 2
    expected = stats.gamma.logpdf(noise, 2, scale=variance / 4)
    np.testing.assert_allclose(group_of(data, "log_prior")["noise_variance_b"], expected)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampler": "hmc"}, "'gibbs'"),
        ({"sampler": "gibbs", "target_accept": 0.9}, "target_accept belongs to NUTS"),
        ({"sampler": "gibbs", "backend": "numba"}, "backend belongs to NUTS"),
        ({"sampler": "gibbs", "nuts_sampler": "pymc"}, "nuts_sampler belongs to NUTS"),
        ({"sampler": "gibbs", "draws": 2}, "draws"),
    ],
)
def test_options_that_would_be_ignored_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        pj.ProJIVE(DATA.blocks, **DATA.ranks).sample(**options)


def test_a_start_from_other_subjects_is_refused(paper):
    fewer = pj.ProJIVE({name: x[:50] for name, x in DATA.blocks.items()}, **DATA.ranks)
    with pytest.raises(ValueError, match="a fit of this model"):
        fewer.sample(sampler="gibbs", init=paper)


def test_a_persons_log_likelihood_is_the_dense_density_of_all_their_cells():
    data = pj.simulate(20, [3, 3], joint_rank=1, individual_ranks=0, visits=3, random_seed=0)
    model = pj.ProJIVE(data.blocks, **data.ranks, person=data.design["person"])
    posterior = model.fit().sample(8, **SHORT)
    density = group_of(posterior.to_arviz(), "log_likelihood")["observations"]
    assert density.dims == ("chain", "draw", "person")
    state = posterior._state.at_draw(3)
    rows = np.flatnonzero(np.asarray(data.design["person"]) == density["person"].values[2])
    loadings = state.posterior.factor_loadings() * state.unit[:, None]
    stable, passing = loadings @ state.posterior.prior.levels @ loadings.T
    rho = np.concatenate([block.residuals.personal[:, 0] for block in state.posterior.blocks])
    covariance = np.kron(np.ones((3, 3)), stable + np.diag(rho * state.model_noise))
    covariance += np.kron(np.eye(3), passing + np.diag(state.model_noise))
    values = state.values("test")[rows] - state.parameters.mean
    expected = stats.multivariate_normal.logpdf(values.ravel(), cov=covariance)
    assert float(density[0, 3, 2]) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_loo_prefers_the_structure_that_made_the_data():
    structures = {"shared": DATA.ranks, "apart": {"joint_rank": 0, "individual_ranks": 2}}
    samples = {
        name: pj.ProJIVE(DATA.blocks, **ranks).sample(200, sampler="gibbs", **SHORT).to_arviz()
        for name, ranks in structures.items()
    }
    assert az.compare(samples).index[0] == "shared"


@pytest.mark.slow
def test_the_moves_are_what_makes_it_mix():
    data = pj.simulate(400, [60, 60], joint_rank=2, individual_ranks=2, random_seed=0)
    fit = pj.ProJIVE(data.blocks, **data.ranks).fit("em")
    with_moves = fit.sample(200, **SHORT)
    with patch.object(expansion.Expansion, "moved", lambda self, draw, *_: draw):
        assert with_moves.ess > 5 * fit.sample(200, **SHORT).ess


@pytest.mark.slow
def test_components_of_one_size_turn_faster_than_shears_would_take_them():
    rng = np.random.default_rng(0)
    loadings = np.linalg.qr(rng.standard_normal((30, 3)))[0].T * 5
    a = rng.standard_normal((500, 3)) @ loadings + rng.standard_normal((500, 30))
    fit = pj.ProJIVE([a, rng.standard_normal((500, 3))]).fit()

    def step():
        factors = fit.sample(100, tune=100, chains=1, random_seed=0)._state.posterior.blocks[0].mean
        return np.square(np.diff(factors, axis=0)).mean()

    turned = step()
    with patch.object(turning, "_LEAPFROGS", 0):
        assert turned > 5 * step()


@pytest.mark.slow
def test_an_ordinal_features_size_mixes_with_its_cutpoints():
    rng = np.random.default_rng(0)
    scores = rng.standard_normal((200, 1))
    answers = np.digitize(rng.logistic(4 * scores * np.ones(3)), [-5, -2, 2, 5])
    blocks = {"a": answers, "b": 2 * scores + rng.standard_normal((200, 20))}
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0, family={"a": "ordinal"}).fit()
    loadings = fit.sample(300, tune=100, chains=2, random_seed=0).loadings["a"]
    assert az.ess(loadings.to_dataset())["loadings"].min() > 40
