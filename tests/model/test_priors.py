import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmjive as pj
from pmjive.backend.compat import group_of
from pmjive.components.orientation import Symmetry
from tests import support
from tests.support import target_of

pytestmark = pytest.mark.usefixtures("without_compiling")


@pytest.fixture(scope="module")
def small_model(small):
    return pj.ProJIVE(small.blocks, **small.ranks)


class ExtrasPrior:
    """The protocol of pymc-extras' Prior."""

    dims = None

    def create_variable(self, name):
        return pm.Normal(name, 0, 0.1, dims=self.dims)


def normal(name, dims):
    return pm.Normal(name, 0, 0.1, dims=dims)


def hierarchical(name, dims):
    return pm.HalfNormal(f"{name}_size") * pm.Normal(f"{name}_unit", dims=dims)


@pytest.mark.parametrize("name", ["weak", "ard"])
def test_built_in_densities_match_scipy_and_their_own_draws(small_model, small, name):
    built = small_model.to_pymc(priors=pj.Priors(loadings=name))
    unit = np.sqrt(small.blocks["a"].var(ddof=0).mean())
    degrees, scale = (3, 0.25 * unit) if name == "weak" else (1, 0.01 * unit)
    variable, value = built["loadings_joint_a"], np.random.default_rng(0).standard_normal((7, 2))

    def column(x, shape, df):
        return stats.multivariate_t(np.zeros(7), shape, df).logpdf(x)

    expected = column(value[:, 0], scale**2 * np.eye(7), degrees)
    if name == "ard":
        expected += column(value[:, 1], scale**2 * np.eye(7), degrees)
    else:  # given one column of a matrix t, the next is a multivariate t
        spread = degrees * scale**2 * np.eye(7) + np.outer(value[:, 0], value[:, 0])
        expected += column(value[:, 1], spread / (degrees + 1), degrees + 1)
    assert pm.logp(variable, value).eval() == pytest.approx(expected)
    draws = pm.draw(variable, 3000, random_seed=0)[:, 2, 1]
    assert stats.kstest(draws, stats.t(degrees, scale=scale).cdf).pvalue > 1e-3


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("name", ["weak", "ard", "horseshoe"])
def test_prior_predictive_sampling_works_for_proper_priors(holey_model, name, latent):
    built = holey_model.to_pymc(latent=latent, priors=pj.Priors(loadings=name))
    drawn = group_of(pm.sample_prior_predictive(5, model=built, random_seed=0), "prior_predictive")
    assert set(drawn) == ({"observed_a", "observed_b"} if latent else {"observations"})
    assert all(np.isfinite(x).all() and x.std() > 0 for x in drawn.values())


def test_the_most_specific_key_sets_each_prior(model):
    priors = pj.Priors(
        loadings={"joint": "flat", (None, "b"): normal, ("joint", "b"): "ard"},
        noise={"c": lambda name, dims, scale: pm.Exponential(name, 1 / scale, dims=dims)},
    )
    built = model.to_pymc(priors=priors)
    expected = {
        "loadings_joint_a": "flat",
        "loadings_joint_b": "relevancet",
        "loadings_a+b_b": "normal",
        "loadings_a+b_a": "matrixt",
        "noise_variance_a": "gamma",
        "noise_variance_c": "exponential",
    }
    for name, kind in expected.items():
        assert kind in built[name].owner.op.name.lower()


@pytest.mark.parametrize(
    ("prior", "symmetry"),
    [
        ("weak", Symmetry()),
        ("flat", Symmetry()),
        (normal, Symmetry()),
        (hierarchical, Symmetry()),
        ("ard", Symmetry(rotate=False)),
        ("horseshoe", Symmetry(rotate=False)),
        (lambda name, dims: pm.Laplace(name, 0, 1, dims=dims), Symmetry(rotate=False)),
        (lambda name, dims: pm.HalfNormal(name, dims=dims), Symmetry(False, False, True)),
        (lambda name, dims: pm.Normal(name, [1, 0], dims=dims), Symmetry(False, False, False)),
    ],
)
def test_a_priors_symmetry_is_found_by_probing_it(small_model, prior, symmetry):
    found = target_of(small_model, pj.Priors(loadings={"joint": prior})).symmetries
    assert next(iter(found.values())) == symmetry


@pytest.mark.slow
@pytest.mark.parametrize("prior", [normal, ExtrasPrior()], ids=["function", "object"])
def test_a_penalised_fit_is_the_mode_of_the_pymc_model(holey_model, holey_fit, holey, prior):
    priors = pj.Priors(loadings=prior)
    fit, built = holey_model.fit(priors=priors), holey_model.to_pymc(priors=priors)
    point = support.point_of(fit, built)
    assert np.abs(built.compile_dlogp(jacobian=False)(point)).max() < 0.05
    assert built.compile_logp(jacobian=False)(point) == pytest.approx(
        fit.log_likelihood + fit.log_prior
    )
    assert fit.log_likelihood == pytest.approx(
        support.dense_fit_likelihoods(fit, holey.blocks).sum()
    )
    assert fit.variance_explained.sum() < 0.8 * holey_fit.variance_explained.sum()


@pytest.mark.slow
def test_built_in_priors_follow_the_datas_units(small, small_model):
    scaled = pj.ProJIVE(small.blocks | {"a": small.blocks["a"] * 1e9}, **small.ranks)
    first, second = (x.fit(priors=pj.Priors()).variance_explained for x in (small_model, scaled))
    np.testing.assert_allclose(first.sum("component"), second.sum("component"), atol=1e-4)


def test_flat_priors_give_the_maximum_likelihood_fit(model, fit):
    found = model.fit(priors=pj.Priors(loadings="flat", noise=dict.fromkeys("abc", "flat")))
    assert found.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-5)
    assert found.log_prior is None


@pytest.mark.slow
def test_relevance_determination_recovers_the_ranks_from_twice_as_many():
    data = pj.simulate(300, [20, 20], joint_rank=2, individual_ranks=2, random_seed=0)
    model = pj.ProJIVE(data.blocks, joint_rank=4, individual_ranks=4)
    assert model.fit(priors=pj.Priors(loadings="ard")).active_ranks() == data.ranks


@pytest.mark.slow
def test_relevance_determination_reveals_partial_sharing():
    data = pj.simulate(
        300,
        dict.fromkeys("abc", 15),
        joint_rank=1,
        individual_ranks=1,
        partial_ranks={("a", "c"): 1},
        random_seed=0,
    )
    model = pj.ProJIVE(data.blocks, joint_rank=4, individual_ranks=2)
    assert model.fit(priors=pj.Priors(loadings="ard")).active_ranks() == data.ranks


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m: pj.Priors(loadings="lasso"), "'weak', 'flat', 'ard', 'horseshoe'"),
        (lambda m: pj.Priors(noise=pj.priors.ARD()), "not on noise"),
        (lambda m: pj.priors.Horseshoe(global_scale=2), "between 0 and 1"),
        (
            lambda m: m.to_pymc(priors=pj.Priors(loadings={"z": "ard"})),
            "groups are 'joint', 'a', 'b'",
        ),
        (
            lambda m: m.to_pymc(priors=pj.Priors(loadings={("a", "b"): "ard"})),
            "matches no loadings",
        ),
        (lambda m: m.to_pymc(priors=pj.Priors(noise={"z": "flat"})), "unknown block 'z'"),
        (
            lambda m: m.to_pymc(priors=pj.Priors(loadings=lambda name, dims: pm.Normal(name))),
            "the dims",
        ),
        (lambda m: m.fit(priors=pj.Priors(loadings="horseshoe")), "no maximum"),
        (lambda m: m.fit(priors=pj.Priors(loadings=hierarchical)), "no maximum"),
        (lambda m: m.fit(priors=pj.Priors()).rotate("varimax"), "oriented by its prior"),
        (
            lambda m: m.sample(
                priors=pj.Priors(loadings=lambda name, dims: pm.Poisson(name, 1, dims=dims))
            ),
            "discrete",
        ),
    ],
)
def test_unusable_priors_are_refused_with_the_reason(small_model, use, message):
    with pytest.raises(ValueError, match=message):
        use(small_model)


def test_flat_loadings_with_few_subjects_have_no_posterior():
    data = pj.simulate(20, [15, 15], joint_rank=1, individual_ranks=1, random_seed=0)
    with pytest.raises(ValueError, match="no proper posterior"):
        pj.ProJIVE(data.blocks, **data.ranks).sample(priors=pj.Priors(loadings="flat"))
