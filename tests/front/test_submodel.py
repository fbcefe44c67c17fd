"""ProJIVE inside the user's own model, sampled by PyMC itself."""

import numpy as np
import pymc as pm
import pytest

import pmjive as pj
from pmjive.backend.compat import INTERPRETED, az
from tests import support

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning"),
]


def sample(part, draws):
    step = pm.NUTS(compile_kwargs={"mode": INTERPRETED.including("canonicalize", "ShapeOpt")})
    trace = pm.sample(
        draws,
        tune=200,
        chains=1,
        step=step,
        initvals=part.initvals(),
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
    )
    return part.posterior(trace, random_seed=0), trace


@pytest.mark.slow
def test_latent_and_marginal_forms_give_the_same_posterior():
    data = pj.simulate(
        50, {"a": 5, "b": 4}, joint_rank=2, individual_ranks=0, joint_share=0.7, random_seed=0
    )
    model = pj.ProJIVE(data.blocks, **data.ranks)
    with pm.Model():
        latent, _ = sample(model.build(), 800)
    marginal = model.sample(800, tune=200, chains=1, random_seed=0)

    def moments(posterior):
        loadings, noise = support.stacked(posterior)
        draws = np.concatenate(
            [
                (loadings @ loadings.mT)[0, :, [0, 3, 7]].transpose(1, 0, 2).reshape(800, -1),
                noise[0, :, [0, -1]].T,
            ],
            axis=1,
        )
        sizes = np.array([float(az.ess(x[None], method="mean")) for x in draws.T])
        return draws.mean(axis=0), draws.var(axis=0) / sizes, draws.std(axis=0)

    first, second = moments(latent), moments(marginal)
    assert np.abs((first[0] - second[0]) / np.sqrt(first[1] + second[1])).max() < 4
    assert np.mean(first[2] / second[2]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_an_outcome_regressed_on_the_joint_scores():
    data = pj.simulate(
        80, {"a": 6, "b": 6}, joint_rank=2, individual_ranks=0, joint_share=0.8, random_seed=0
    )
    signal = data.scores.values @ [1.0, -1.0]
    outcome = signal + 0.5 * np.random.default_rng(0).standard_normal(80)
    with pm.Model():
        part = pj.ProJIVE(data.blocks, **data.ranks).build()
        beta = pm.Normal("beta", 0, 2, dims=part.component_dim["joint"])
        pm.Deterministic("beta_squared", beta**2, dims=part.component_dim["joint"])
        pm.Normal(
            "outcome",
            part.scores["joint"] @ beta,
            pm.HalfNormal("sigma"),
            observed=outcome - outcome.mean(),
        )
        posterior, trace = sample(part, 200)

    others = posterior.other_variables
    assert set(others) == {"beta", "sigma"}
    # Means of the two factors make sense only if both were aligned, and alike.
    fitted = (
        posterior.scores.mean(("chain", "draw")).values
        @ others["beta"].mean(("chain", "draw")).values
    )
    assert np.sqrt(np.mean((fitted - signal + signal.mean()) ** 2)) < 0.5
    raw = (trace["posterior"]["scores_joint"] * trace["posterior"]["beta"]).sum("component_joint")
    np.testing.assert_allclose(
        (posterior.scores.values * others["beta"].values[:, :, None]).sum(-1), raw
    )
    assert "beta" in posterior.to_arviz()["posterior"]


@pytest.mark.slow
def test_a_block_with_a_bernoulli_likelihood(tmp_path):
    rng = np.random.default_rng(0)
    scores, weights = rng.standard_normal((100, 1)), np.array([[2.0, -2.0, 2.0, 0.0]])
    answers = rng.random((100, 4)) < 1 / (1 + np.exp(-scores @ weights))
    blocks = {"scan": scores * np.ones(5) + 0.7 * rng.standard_normal((100, 5)), "answers": answers}
    with pm.Model():
        part = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0).build(custom_blocks=["answers"])
        level = pm.Normal("level", dims=part.feature_dim["answers"])
        pm.Bernoulli("answered", logit_p=level + part.signal["answers"], observed=answers)
        pm.Deterministic("noise_variance_answers", pm.math.constant(np.pi**2 / 3))
        posterior, _ = sample(part, 200)

    sign = np.sign(posterior.loadings["scan"].mean().item())
    draws = sign * posterior.loadings["answers"].values[0, :, :, 0]
    assert (np.abs(draws.mean(axis=0) - weights[0]) < 3 * draws.std(axis=0)).all()
    assert 0.2 < posterior.variance_explained.sel(block="answers").mean() < 0.7
    posterior.save(tmp_path / "posterior.nc")
    loaded = pj.load(tmp_path / "posterior.nc")
    assert "custom" in repr(loaded)
    assert loaded.transform({"scan": blocks["scan"]})["sd"].max() < 0.6
    for use in (loaded.impute, loaded.predictive_check, lambda: loaded.transform(blocks)):
        with pytest.raises(ValueError, match="'answers' a likelihood of your own"):
            use()


def test_misuse_is_explained(model):
    with pytest.raises(RuntimeError, match=r"with pm\.Model"):
        model.build()
    with pm.Model():
        with pytest.raises(ValueError, match="latent=True"):
            model.build(latent=False, custom_blocks=["a"])
        with pytest.raises(ValueError, match="no posterior"):
            model.build(latent=False).posterior(None)
