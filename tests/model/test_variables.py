import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import Mode

import pmjive as pj
from pmjive.backend.compat import group_of, interpreted
from tests import support

pytestmark = pytest.mark.usefixtures("without_compiling")


@pytest.fixture(params=["complete", "holey"])
def pair_of(request):
    prefix = "holey_" * (request.param == "holey")
    return request.getfixturevalue(f"{prefix}model"), request.getfixturevalue(f"{prefix}fit")


def test_marginal_model_has_the_fits_likelihood_with_one_term_for_each_subject(pair_of):
    model, fit = pair_of
    built = model.to_pymc()
    point = support.point_of(fit, built)
    assert built.compile_logp(jacobian=False)(point) == pytest.approx(fit.log_likelihood, rel=1e-10)
    (terms,) = built.compile_logp(built.observed_RVs, sum=False)(point)
    np.testing.assert_allclose(terms, fit.subject_log_likelihood())
    assert not built.potentials


def test_the_fit_is_a_stationary_point_of_the_marginal_model(pair_of):
    model, fit = pair_of
    built = model.to_pymc()
    assert np.abs(built.compile_dlogp(jacobian=False)(support.point_of(fit, built))).max() < 0.01


def test_latent_form_integrates_to_the_marginal_one(pair_of):
    """The density is Gaussian in the scores, so Laplace's method integrates it exactly."""
    model, fit = pair_of
    built = model.to_pymc(latent=True)
    point = support.point_of(fit, built)
    scores = [x for x in built.value_vars if x.name.startswith("scores_")]
    gradient = built.compile_fn(pt.concatenate(pt.grad(built.logp(), scores), axis=1))
    np.testing.assert_allclose(gradient(point), 0, atol=1e-8)
    # Subjects are independent, so one step in a component gives a column of every Hessian.
    columns = [
        gradient(point | {x.name: point[x.name] + step})
        for x in scores
        for step in np.eye(point[x.name].shape[1])
    ]
    log_det = np.linalg.slogdet(-np.stack(columns, axis=-1) / (2 * np.pi))[1].sum()
    integral = built.compile_logp(jacobian=False)(point) - log_det / 2
    assert integral == pytest.approx(fit.log_likelihood, rel=1e-9)


@pytest.mark.parametrize("latent", [False, True])
def test_every_variable_has_named_dims_flat_priors_and_a_place_in_the_picture(model, latent):
    built = model.to_pymc(latent=latent)
    picture = pm.model_to_graphviz(built).source
    for variable in built.basic_RVs:
        assert len(built.named_vars_to_dims.get(variable.name, ())) == variable.ndim
        assert variable.name in picture
        if variable.name.startswith(("loadings", "noise")):
            assert isinstance(variable.owner.op, pm.Flat | pm.HalfFlat)
    assert built.coords["component_joint"] == ("joint_1", "joint_2")
    assert built.coords["feature_c"][0] == "c_x1"
    assert ("scores_joint" in built.named_vars) == latent


def test_pymcs_own_tools_work_on_a_fits_arviz_form(model, fit):
    built, trace = model.to_pymc(), fit.to_arviz()
    pointwise = pm.compute_log_likelihood(
        trace, model=built, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(pointwise["observations"].values[0, 0], fit.subject_log_likelihood())
    drawn = pm.sample_posterior_predictive(trace, model=built, progressbar=False, random_seed=0)
    assert group_of(drawn, "posterior_predictive")["observations"].shape == (1, 1, 150, 28)


def test_draws_of_the_marginal_have_the_models_covariance(model, fit):
    built = model.to_pymc()
    draws = group_of(fit.to_arviz(), "posterior").isel(chain=0, draw=0)
    fixed = pm.do(built, {x.name: draws[x.name].values for x in built.free_RVs})
    values = pm.draw(fixed["observations"], 200, random_seed=0).reshape(-1, 28)
    loadings, noise = support.stacked(fit)
    expected = loadings @ loadings.T + np.diag(noise)
    error = (np.cov(values.T) - expected) / np.sqrt(np.outer(*[np.diag(expected)] * 2))
    assert np.abs(error).max() < 6 * np.sqrt(2 / len(values))


def test_default_start_of_the_flat_model_is_not_a_stationary_point(model):
    built = model.to_pymc()
    loadings = [x for x in built.free_RVs if x.name.startswith("loadings")]
    assert np.abs(built.compile_dlogp(loadings)(built.initial_point())).min() > 0


@pytest.mark.parametrize("latent", [False, True])
def test_awkward_block_names_make_a_valid_model(latent):
    names = ["CD4/CD8", "CD4_CD8", "joint", "chain", "a::b", "x_y__", "Größe 脳", 7]
    data = pj.simulate(30, dict.fromkeys(names, 4), joint_rank=1, individual_ranks=1, random_seed=0)
    with interpreted():
        built = pj.ProJIVE(data.blocks, **data.ranks).to_pymc(latent=latent)
    assert len([x for x in built.free_RVs if x.name.startswith("loadings")]) == 2 * len(names)
    assert np.isfinite(built.compile_logp()(built.initial_point()))


def test_drawing_from_a_flat_prior_is_still_an_error(model):
    with pytest.raises(NotImplementedError, match="Cannot sample from"):
        pm.draw(model.to_pymc()["noise_variance_a"], mode=Mode("py", "o3"))
