"""Layers that users add to the model, each sampled by `GibbsStep` and by NUTS. Synthetic data."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

import pmjive as pj
from pmjive.backend.compat import group_of, inference_data, interpreted
from pmjive.solvers.nuts import chains, latent

DATA = pj.simulate(
    40, {"a": 4, "b": 4}, joint_rank=1, individual_ranks={"a": 1, "b": 0}, random_seed=0
)
AGE = DATA.scores[:, 0].values + np.random.default_rng(0).standard_normal(40)


def model():
    return pj.ProJIVE(DATA.blocks, **DATA.ranks)


def nothing():
    return model().build()


def hierarchical_prior():
    spread = pm.Gamma("spread", 4, 6)

    def normal(name, dims, scale):
        return pm.Normal(name, 0, spread * scale, dims=dims)

    return model().build(priors=pj.Priors(loadings=normal))


def unknown_prior():
    def logistic(name, dims, scale):
        return pm.Logistic(name, 0, 0.3 * scale, dims=dims)

    return model().build(priors=pj.Priors(loadings={"joint": logistic}))


def own_outcome():
    part = model().build()
    slope = pm.Normal("slope", dims=part.component_dim["joint"])
    pm.Laplace("age", part.scores["joint"] @ slope, pm.Gamma("spread", 4, 6), observed=AGE)
    return part


def custom_block():
    part = model().build(custom_blocks=["b"])
    sigma = pm.Gamma("spread", 4, 6)
    pm.StudentT("b", nu=4, mu=part.signal["b"], sigma=sigma, observed=part.data["b"])
    return part


def prior_on_scores():
    def by_age(name, dims):
        slope = pm.Normal("slope", dims=dims[1])
        pm.Deterministic("spread", abs(slope[0]))
        return pm.Normal(name, AGE[:, None] * slope, dims=dims)

    return model().build(scores={"joint": by_age})


#: Each layer, with the variables that it leaves to NUTS.
LAYERS = {
    "nothing": (nothing, set()),
    "hierarchical prior": (hierarchical_prior, {"spread"}),
    "unknown prior": (unknown_prior, {"loadings_joint_a", "loadings_joint_b"}),
    "own outcome": (own_outcome, {"slope", "spread", "scores_joint"}),
    "custom block": (custom_block, {"spread", "scores_joint", "loadings_joint_b"}),
    "prior on scores": (prior_on_scores, {"slope"}),
}


def by_gibbs(layer, draws, **options):
    options = {"tune": 200, "chains": 1, "cores": 1, "random_seed": 0} | options
    with interpreted(), pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of NUTS's first steps
        part = layer()
        step = pj.GibbsStep()
        quiet = {"progressbar": False, "compute_convergence_checks": False}
        return part, pm.sample(draws, step=step, **quiet, **options)


def by_nuts(layer, draws):
    with interpreted(), pm.Model() as built:
        part = layer()
    settings = chains.Settings(draws, 300, 1, 1, 0.9, "nutpie", "numpy")
    values, _ = latent.sample(built, part.initvals(), settings, np.random.default_rng(0), False)
    return inference_data({"posterior": values})


def identified(trace):
    draws = group_of(trace, "posterior")
    joint = draws["loadings_joint_a"]
    figures = {
        "covariance": xr.dot(joint, draws["loadings_joint_b"], dim="component_joint"),
        "own variance": (draws["loadings_individual_a"] ** 2).sum("component_a"),
        "signal": xr.dot(joint[:, :, 0], draws["scores_joint"][:, :, :3], dim="component_joint"),
        "noise": draws["noise_variance_a"],
    }
    figures |= {name: draws[name] for name in ["spread"] if name in draws}
    columns = [x.values.reshape(*x.shape[:2], -1) for x in figures.values()]
    return np.concatenate(columns, axis=-1)


def differences(first, second):
    """Of two samples (chain, draw, figure): in means and variances, over the Monte Carlo error."""

    def estimates(draws):
        moments = np.concatenate([draws, np.square(draws - draws.mean(axis=(0, 1)))], axis=-1)
        sizes = az.ess(xr.Dataset({"x": (("chain", "draw", "figure"), moments)}), method="mean")
        return moments.mean(axis=(0, 1)), moments.var(axis=(0, 1)) / sizes["x"].values

    means, variances = zip(estimates(first), estimates(second), strict=True)
    return (means[0] - means[1]) / np.sqrt(sum(variances))


def against_nuts(name, draws):
    layer = LAYERS[name][0]
    return differences(identified(by_gibbs(layer, 2 * draws)[1]), identified(by_nuts(layer, draws)))
