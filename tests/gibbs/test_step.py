"""`GibbsStep` in a user's own model."""

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmjive as pj
from pmjive.backend.compat import group_of, interpreted
from tests.gibbs import extensions

SHORT = pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning")


def left_to_nuts(layer):
    with interpreted(), pm.Model() as model:
        layer()
        step = pj.GibbsStep()
    return {x.name for x in model.free_RVs if model.rvs_to_values[x] not in step.vars}


@pytest.mark.parametrize("name", extensions.LAYERS)
def test_what_a_layer_depends_on_is_left_to_nuts(name):
    layer, expected = extensions.LAYERS[name]
    assert left_to_nuts(layer) == expected


def test_so_is_what_a_potential_or_another_prior_uses_and_what_has_a_transform():
    def ordered(name, dims):
        transform = pm.distributions.transforms.Interval(-9, 9)
        return pm.Normal(name, dims=dims, transform=transform)

    def by_subject(name, dims):
        return pm.Normal(name, 0, np.linspace(1, 2, 40)[:, None], dims=dims)

    def layer():
        priors = pj.Priors(loadings={("joint", "b"): ordered})
        part = extensions.model().build(priors=priors, scores={"a": by_subject})
        model = pm.modelcontext(None)
        pm.Potential("small", -(model["loadings_individual_a"] ** 2).sum())
        pm.Normal("trait", 0, model["noise_variance_b"])
        pm.Deterministic("harmless", part.signal["a"].sum())

    assert left_to_nuts(layer) == {
        *("loadings_joint_b", "scores_a", "loadings_individual_a", "noise_variance_b", "trait")
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["own outcome", "prior on scores"])
def test_the_posterior_is_that_of_nuts(name):
    assert np.abs(extensions.against_nuts(name, draws=400)).max() < 4.5


@pytest.mark.slow
def test_data_that_change_after_the_step_is_made_reach_it():
    def centred(name, dims):
        return pm.Normal(name, pm.Data("centre", 0.0), 0.01, dims=dims)

    with interpreted(), pm.Model():
        extensions.model().build(priors=pj.Priors(loadings={"a": centred}))
        step = pj.GibbsStep()
        pm.set_data({"centre": 3.0})
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        trace = pm.sample(10, tune=10, chains=1, step=step, random_seed=0, **quiet)
    np.testing.assert_allclose(group_of(trace, "posterior")["loadings_individual_a"], 3, atol=0.1)


@SHORT
@pytest.mark.slow
def test_a_prior_on_the_scores_is_aligned_with_them_and_has_its_log_prior():
    part, trace = extensions.by_gibbs(extensions.prior_on_scores, 60, tune=60, chains=2, cores=2)
    posterior = part.posterior(trace)
    slope = posterior.other_variables["slope"]
    assert slope.dims[-1] == part.component_dim["joint"]
    with_age = np.corrcoef(posterior.scores[..., 0].mean(["chain", "draw"]), extensions.AGE)[0, 1]
    assert np.sign(slope.mean()) == np.sign(with_age)
    assert not np.allclose(slope[0], slope[1])
    with pytest.warns(pj.DataWarning, match="or your own prior"):
        data = posterior.to_arviz()
    assert group_of(data, "posterior")["scores_joint"].dims[2] == part.subject_dim
    assert not group_of(data, "log_likelihood")
    log_prior = group_of(data, "log_prior")
    np.testing.assert_allclose(log_prior["slope"], stats.norm.logpdf(slope).sum(axis=-1))
    assert "scores_joint" not in log_prior


@SHORT
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::pymc")
def test_a_prior_may_use_variables_that_were_made_before_it_even_discrete_ones():
    def layer():
        pm.modelcontext(None).add_coord("size", ["small", "large"])
        widths = pm.Gamma("widths", 4, [40, 4], dims="size")
        chosen = pm.Bernoulli("chosen", 0.5)

        def normal(name, dims, scale):
            return pm.Normal(name, 0, widths[chosen] * scale, dims=dims)

        return extensions.model().build(priors=pj.Priors(loadings=normal))

    assert left_to_nuts(layer) == {"widths", "chosen"}
    part, trace = extensions.by_gibbs(layer, 20, tune=20)
    posterior = part.posterior(trace)
    assert posterior.other_variables["widths"].dims == ("chain", "draw", "size")
    assert (posterior.loadings["b"].mean(["chain", "draw"]) ** 2).sum() > 0.5


@pytest.mark.slow
def test_two_models_in_one_and_a_step_that_has_travelled():
    with interpreted(), pm.Model() as model:
        for name in ("first", "second"):
            with pm.Model(name):
                extensions.model().build(priors=pj.Priors(loadings="horseshoe"))
        step = cloudpickle.loads(cloudpickle.dumps(pj.GibbsStep()))
        start = model.initial_point()
    assert {x.name for x in step.vars} == set(start)
    point, _ = step.step(start)
    assert all((point[name] != start[name]).any() for name in start)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match=r"ProJIVE.build\(\) was called"):
        pj.GibbsStep(model=extensions.model().to_pymc(latent=True, priors=pj.Priors()))
    with pm.Model():
        extensions.model().build(latent=False)
        with pytest.raises(ValueError, match="latent=True"):
            pj.GibbsStep()
    with pm.Model() as model:
        extensions.model().build()
        pm.Potential("all", sum(x.sum() for x in model.free_RVs))
        with pytest.raises(ValueError, match="without step="):
            pj.GibbsStep()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"scores": "horseshoe"}, TypeError, "function"),
        ({"scores": {"shared": pm.Normal}}, ValueError, "'joint'"),
        ({"scores": lambda name, dims: pm.Normal(name)}, ValueError, "with that name and the dims"),
        ({"scores": pm.Normal, "latent": False}, ValueError, "latent=True"),
    ],
)
def test_a_bad_prior_on_the_scores_is_refused(options, error, words):
    with pm.Model(), pytest.raises(error, match=words):
        extensions.model().build(**options)
