"""A layer of the user's own comes back right, or says that it cannot.

The traces are prior draws, which lie in every orientation and cost no sampling.
"""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pmjive as pj
from pmjive.backend.compat import group_of, inference_data

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings("ignore:The aligned draws"),
]

RNG = np.random.default_rng(0)
AGE, CLASSES = RNG.normal(size=30), RNG.integers(3, size=30)
DIM = "component_joint"


@pytest.fixture(scope="module")
def model():
    data = pj.simulate(30, {"a": 5, "b": 4}, joint_rank=2, individual_ranks=0, random_seed=0)
    return pj.ProJIVE(data.blocks, **data.ranks)


def sampled(model, layer, name="", latent=True, **options):
    """The posterior of a model with this layer, and its raw draws."""
    with pm.Model(coords={"class": range(3)}) as whole:
        with pm.Model(name):
            part = model.build(latent=latent)
        layer(part)
    variables = whole.free_RVs + whole.deterministics
    values = pm.draw(variables, 8, random_seed=0)
    raw = xr.Dataset(
        {
            x.name: (("chain", "draw", *whole.named_vars_to_dims.get(x.name, ())), value[None])
            for x, value in zip(variables, values, strict=True)
        }
    )
    return part.posterior(inference_data({"posterior": raw}), random_seed=0, **options), raw


def regression(slopes):
    def layer(part):
        logits = part.scores["joint"] @ slopes((DIM, "class"))
        pm.Categorical("y", logit_p=logits, observed=CLASSES, dims="subject")

    return layer


SLOPES = {
    "normal": lambda dims: pm.Normal("slopes", dims=dims),
    "sum to zero": lambda dims: pm.ZeroSumNormal("slopes", dims=dims),
    "bounded": lambda dims: pm.Uniform("slopes", -2, 2, dims=dims),
    "positive": lambda dims: pm.HalfNormal("slopes", dims=dims),
    "hierarchical": lambda dims: pm.Normal("slopes", 0, scale()[:, None], dims=dims),
}


def scale():
    return pm.HalfNormal("scale", dims=DIM)


def not_centred(dims):
    return pm.Deterministic("slopes", scale()[:, None] * pm.Normal("raw", dims=dims), dims=dims)


def logits_of(scores, slopes):
    return scores.values @ slopes.values


@pytest.mark.parametrize("prior", SLOPES)
def test_aligned_slopes_give_the_probabilities_that_were_sampled(model, prior):
    posterior, raw = sampled(model, regression(SLOPES[prior]))
    aligned = posterior.other_variables["slopes"]
    assert not np.allclose(aligned, raw["slopes"])
    np.testing.assert_allclose(
        logits_of(posterior.scores, aligned), logits_of(raw["scores_joint"], raw["slopes"])
    )


def test_a_scale_for_each_component_is_not_passed_off_as_aligned(model):
    posterior, raw = sampled(model, regression(SLOPES["hierarchical"]))
    kept = posterior.other_variables["scale"]
    assert kept.dims == ("chain", "draw", f"{DIM}_unaligned")
    np.testing.assert_array_equal(kept, raw["scale"])


def test_slopes_made_of_other_variables_are_aligned_once_they_are_named(model):
    with pytest.warns(pj.DataWarning, match="'y' would change.*name it in rotate="):
        posterior, _ = sampled(model, regression(not_centred))
    assert DIM not in posterior.other_variables.dims
    posterior, raw = sampled(model, regression(not_centred), rotate=["slopes"])
    np.testing.assert_allclose(
        logits_of(posterior.scores, posterior.other_variables["slopes"]),
        logits_of(raw["scores_joint"], raw["slopes"]),
    )


def test_a_slope_on_one_component_is_named(model):
    def layer(part):
        pm.Normal("y", part.scores["joint"][:, 0] * pm.Normal("slope"), observed=AGE)

    with pytest.warns(pj.DataWarning, match="'slope' cannot be aligned"):
        sampled(model, layer)


def test_a_prior_on_loadings_that_is_only_bounded_lets_their_signs_be_aligned(model):
    priors = pj.Priors(loadings=lambda name, dims: pm.Uniform(name, -5, 5, dims=dims))
    with pm.Model():
        (symmetry,) = model.build(priors=priors)._priors_alone.symmetries.values()
    assert (symmetry.rotate, symmetry.flip, symmetry.permute) == (False, True, True)


@pytest.mark.parametrize("name", ["", "inner"])
def test_observed_variables_keep_their_data_and_log_likelihood(model, name, tmp_path):
    posterior, raw = sampled(model, regression(SLOPES["normal"]), name)
    logits = logits_of(raw[f"{name}::scores_joint".lstrip(":")], raw["slopes"])
    expected = special.log_softmax(logits, axis=-1)[:, :, np.arange(30), CLASSES]
    posterior.save(tmp_path / "posterior.nc")
    for result in (posterior, pj.load(tmp_path / "posterior.nc")):
        exported = result.to_arviz()
        densities = group_of(exported, "log_likelihood")
        assert set(densities) == {"observations", "y"}
        assert densities["y"].dims == ("chain", "draw", "subject")
        np.testing.assert_allclose(densities["y"], expected)
        np.testing.assert_array_equal(group_of(exported, "observed_data")["y"], CLASSES)
    posterior.save(tmp_path / "posterior.nc", include_subjects=False)
    assert not group_of(pj.load(tmp_path / "posterior.nc").to_arviz(), "observed_data")


def test_a_potential_on_the_scores_withholds_the_stock_likelihood(model, tmp_path):
    def layer(part):
        scores, means = part.scores["joint"], AGE[:, None] * pm.Normal("effect", dims=DIM)
        pm.Potential("by_age", (scores**2 - (scores - means) ** 2).sum() / 2)

    sampled(model, layer)[0].save(tmp_path / "posterior.nc")
    posterior = pj.load(tmp_path / "posterior.nc")
    assert DIM in posterior.other_variables["effect"].dims
    with pytest.warns(pj.DataWarning, match="A Potential of yours"):
        exported = posterior.to_arviz()
    assert not group_of(exported, "log_likelihood")
    assert not group_of(exported, "posterior_predictive")
    for call in (posterior.subject_log_likelihood, lambda: posterior.to_arviz(pointwise="cell")):
        with pytest.raises(ValueError, match="a Potential of yours has changed"):
            call()
    with pytest.warns(pj.DataWarning, match="leaves out your Potential"):
        posterior.reconstruct("a")


@pytest.mark.parametrize("latent", [True, False])
def test_a_penalty_on_the_loadings_leaves_the_likelihood_as_it_is(model, latent):
    def layer(part):
        loadings = pm.modelcontext(None)["loadings_joint_a"]
        pm.Potential("lasso", -pm.HalfNormal("weight") * abs(loadings).sum())

    posterior, raw = sampled(model, layer, latent=latent)
    loadings = np.vstack([raw[f"loadings_joint_{block}"][0, 0] for block in "ab"])
    noise = np.repeat([raw[f"noise_variance_{block}"][0, 0] for block in "ab"], [5, 4])
    exported = posterior.to_arviz()
    normal = stats.multivariate_normal(cov=loadings @ loadings.T + np.diag(noise))
    np.testing.assert_allclose(
        group_of(exported, "log_likelihood")["observations"][0, 0],
        normal.logpdf(group_of(exported, "observed_data")["observations"]),
    )
