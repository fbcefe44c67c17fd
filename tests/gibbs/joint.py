"""Small models of every kind, and draws of their parameters and data together.

PyMC draws both from the model's own graph. Parameters drawn so are an exact draw of the posterior
given those data, which is what calibration starts from. All data are synthetic.
"""

import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pmjive as pj
from pmjive.backend.compat import interpreted, uncompiled_mode
from pmjive.front.step import _sweeps_of
from pmjive.model import constants
from pmjive.model.direct_effects import DirectPrior
from pmjive.model.outcomes import Hazard, Normal, Ordered
from pmjive.solvers.gibbs.outcome import OutcomeUpdates
from pmjive.solvers.gibbs.sweep import Sweep

RANKS = {"joint_rank": 1, "individual_ranks": 1}


def laplace(name, dims, scale):
    return pm.Laplace(name, 0.2 * scale, 0.4 * scale, dims=dims)


def student(name, dims, scale):
    return pm.StudentT(name, nu=4, sigma=0.5 * scale, dims=dims)


def hierarchical(name, dims, scale):
    centre = pm.Normal(f"{name}_centre", 0, 0.5, dims=dims[0])
    spread = pm.Gamma(f"{name}_spread", 4, 8, dims=dims[0])
    return pm.Normal(name, centre[:, None] * scale, spread[:, None] * scale, dims=dims)


def scores_by_age(name, dims):
    age = np.linspace(-1, 1, len(pm.modelcontext(None).coords[dims[0]]))
    slope = pm.Normal("slope", dims=dims[1])
    return pm.Normal(name, age[:, None] * slope, 0.7, dims=dims)


def on_joint_scores(part):
    pm.Normal("trait", part.scores["joint"].sum(axis=1), 0.5, observed=np.zeros(len(part.subjects)))


class Proportion(pj.Family):
    parameters = {"nu": "positive"}  # noqa: RUF012

    def distribution(self, eta, nu):
        return pm.Binomial.dist(5, pm.math.invlogit(eta) ** (1 / (1 + nu)))


#: The options of `simulate`, of `ProJIVE` and of `build`. "learnt" takes the priors of a fit.
CASES = {
    "weak": {"simulate": {"joint_rank": 2, "individual_ranks": 2}},
    "diagonal noise, missing cells": {"simulate": {"missing_cells": 0.2}, "noise": "diagonal"},
    "ard": {"loadings": pj.priors.ARD(scale=0.3), "simulate": {"joint_rank": 2}},
    "horseshoe": {"loadings": pj.priors.Horseshoe(global_scale=0.4)},
    "laplace and t": {"loadings": {"joint": laplace, "a": student}},
    "hierarchical": {"loadings": {"joint": hierarchical}},
    "own prior on scores": {"scores": {"joint": scores_by_age}},
    "held scores": {"layer": on_joint_scores, "learnt": True, "simulate": {"joint_rank": 2}},
    "learnt, partial, covariates": {
        "sizes": {"a": 6, "b": 6, "c": 6},
        "simulate": {"partial_ranks": {("a", "b"): 1}, "individual_ranks": 2},
        "covariates": True,
        "learnt": True,
    },
    "correlated scores": {"learnt": True, "correlated": True},
    "sparse": {"learnt": True, "sparse": True},
    "bernoulli": {"family": "bernoulli", "learnt": True, "simulate": {"missing_cells": 0.1}},
    "poisson": {"family": "poisson", "learnt": True},
    "negative binomial": {"family": "negativebinomial", "learnt": True},
    "ordinal, horseshoe": {"family": "ordinal", "loadings": pj.priors.Horseshoe(global_scale=0.4)},
    "t": {"family": "t", "learnt": True},
    "own family": {"family": Proportion(), "learnt": True},
    "sites": {"simulate": {"sites": 3}},
    "people": {"simulate": {"visits": 3}, "without": "time", "loadings": "weak"},
    "times, sites": {"simulate": {"visits": 3, "sites": 2, "missing_cells": 0.1}},
    "times, bernoulli": {"simulate": {"visits": 3}, "family": "bernoulli"},
    "number": {"outcome": "number", "simulate": {"missing_cells": 0.1}},
    "classes, poisson": {"outcome": "classes", "family": "poisson"},
    "ordered, times": {"outcome": "ordered", "simulate": {"visits": 3, "missing_cells": 0.2}},
    "survival": {"outcome": "survival"},
    "predictors, weak": {"simulate": {"effect": 1, "joint_rank": 2}, "loadings": "weak"},
    "predictors, times, person's outcome": {
        "outcome": "of person",
        "simulate": {"visits": 3, "effect": 1, "effect_on_change": 0.3},
    },
    "limits": {"limits": True, "simulate": {"joint_rank": 2, "missing_cells": 0.1}},
    "limits, times, sites": {"limits": True, "simulate": {"visits": 3, "sites": 2}},
    "limits, number": {"limits": True, "outcome": "number"},
    "person's outcome": {"outcome": "of person", "simulate": {"visits": 3}},
}


def outcome_of(kind, data, rng):
    signal = data.scores[:, 0].to_series() + 0.5 * rng.standard_normal(len(data.scores))
    if kind == "number":
        return signal
    if kind == "survival":
        return pj.Survival(np.exp(signal), pd.Series(rng.random(len(signal)) < 0.8, signal.index))
    if kind == "of person":
        means = signal.groupby(np.asarray(data.design["person"])).transform("mean")
        return means > means.median()
    thirds = pd.qcut(signal, 3, labels=["x", "y", "z"])
    return thirds if kind == "ordered" else thirds.astype(str)


def model_of(case):
    """The model, and its priors."""
    rng = np.random.default_rng(0)
    options = RANKS | case.get("simulate", {})
    family = {"a": case["family"]} if "family" in case else "gaussian"
    n = 12 if "visits" in options else 30
    data = pj.simulate(
        n, case.get("sizes", {"a": 6, "b": 6}), **options, family=family, random_seed=1
    )
    given = {name: x for name, x in (data.design or {}).items() if name != case.get("without")}
    if case.get("covariates"):
        given["covariates"] = pd.DataFrame({"age": rng.normal(50, 9, n)}, data.blocks["a"].index)
    if "outcome" in case:
        given["outcome"] = outcome_of(case["outcome"], data, rng)
    if case.get("limits"):
        given["lower_limits"] = {"a": data.blocks["a"].quantile(0.35)}
        given["upper_limits"] = {name: x.quantile(0.85) for name, x in data.blocks.items()}
    model = pj.ProJIVE(data.blocks, **data.ranks, family=family, noise=case.get("noise"), **given)
    priors = pj.Priors(loadings=case["loadings"]) if "loadings" in case else None
    if case.get("learnt"):
        priors = model.fit("variational", sparse=case.get("sparse", False)).priors
    if case.get("correlated"):
        precision = np.linalg.inv([[1, 0.3, -0.4], [0.3, 1, 0.5], [-0.4, 0.5, 1]])
        priors = replace(priors, scores=replace(priors.scores, precision=precision))
    return model, priors


@interpreted()
def built(case, generative=False):
    """The sampler of a case's PyMC model, for which the flag makes the data's prior a mild one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, priors = model_of(case)
        priors = model._problem.priors(priors)
    if getattr(priors, "direct", ()):  # as for the outcome below
        terms = np.ones(len(priors.direct[0].slab))
        priors = replace(priors, direct=(DirectPrior(0.3 * terms, 0.05 * terms, terms),) * 2)
    if getattr(priors, "outcome", None):  # as strong as may be, so that leaving it out would show
        variance = np.full(len(priors.outcome.variance), 0.3)
        power = 1.0 if generative else priors.outcome.power
        priors = replace(priors, outcome=replace(priors.outcome, variance=variance, power=power))
    mild = {"SLOPE_SD": constants.SLOPE_SD}
    if generative:
        mild = {"INTERCEPT_SD": 1.0, "SLOPE_SD": 0.5, "EFFECT_SD": 0.7}
    with patch.multiple(constants, **mild), pm.Model():
        part = model.build(priors=priors, scores=case.get("scores"))
        if "layer" in case:
            case["layer"](part)
    return _sweeps_of(part)


def joint_draws(sweeps, number, rng):
    """Yields parameters, their priors, and the layout with the data that they gave."""
    reading = sweeps.reading
    observed = reading.declared.likelihoods[: len(reading.blocks)]
    expressions = [*sweeps._expressions, *observed]
    with interpreted():
        seed = int(rng.integers(2**31))
        function = pm.compile([], expressions, random_seed=seed, mode=uncompiled_mode("py"))
    for _ in range(number):
        values = dict(zip(expressions, function(), strict=True))
        draw = sweeps.variables.draw(values)
        layout = with_data(reading.layout, [values[x] for x in observed])
        layout = with_sides(layout, reading.declared)
        if layout.outcome is not None:
            layout = with_outcome(layout, draw, rng)
        yield draw, reading.priors(values), layout


def with_data(layout, cells):
    features = []
    for old, new in zip(layout.rows.values, cells, strict=True):
        features.append(old.copy())
        features[-1][~np.isnan(old)] = np.ravel(new)
    pairs = zip(features, layout.observations, strict=True)
    values = [x / observation.unit if observation.gaussian else x for x, observation in pairs]
    outcome = layout.outcome and layout.outcome._replace(features=features)
    return replace(layout, rows=replace(layout.rows, values=values), outcome=outcome)


def with_sides(layout, declared):
    """PyMC has censored the data at the limits."""
    sides = {}
    for k in layout.rows.sides:
        unit = layout.observations[k].unit
        limits = {"lower": -np.inf, "upper": np.inf} | declared.limits(k)
        values = layout.rows.values[k]
        sides[k] = 1 * (values >= limits["upper"] / unit) - (values <= limits["lower"] / unit)
    return replace(layout, rows=replace(layout.rows, sides=sides))


def with_outcome(layout, draw, rng):
    """The graph has the old residuals, so the predictor is ours. Another test holds it to PyMC."""
    eta = OutcomeUpdates(layout, layout.outcome)._predictor(draw)
    likelihood = draw.outcome.likelihood
    if isinstance(likelihood, Normal):
        values = likelihood.centre + likelihood.unit * rng.normal(eta, np.sqrt(likelihood.noise))
    elif isinstance(likelihood, Ordered):
        values = (rng.logistic(eta) > likelihood.cutpoints).sum(axis=1, keepdims=True)
    elif isinstance(likelihood, Hazard):
        knots = np.r_[likelihood.knots, 2 * likelihood.knots[-1]]
        cumulative = np.r_[0, np.cumsum(np.diff(knots) * likelihood.rates)]
        reached = rng.standard_exponential(len(eta)) * np.exp(-eta[:, 0])
        values = np.c_[np.interp(reached, cumulative, knots), reached < cumulative[-1]]
    else:
        chances = special.softmax(likelihood.base + eta, axis=1)
        values = rng.multinomial(1, chances).argmax(axis=1)[:, None]
    return replace(layout, outcome=layout.outcome._replace(values=values * 1.0))


def sweep_of(sweeps, layout):
    return Sweep(layout, sweeps.expansion)


def statistics(draw, sweep, sweeps, rng):
    """By name, functions of the parameters and data that no rotation or change of sign alters."""
    layout = sweep.layout
    found = {"scores' size": np.square(draw.scores).sum()}
    found["scores' products"] = np.square(np.triu(draw.scores.T @ draw.scores, 1)).sum()
    loadings = np.zeros((2, layout.rank))
    for k, block in enumerate(draw.blocks[:2]):
        eta = layout.signal(k, block, draw.scores) + block.personal
        values = layout.rows.values[k]
        terms, on_factors = np.split(block.coefficients, [layout.n_terms], axis=1)
        loadings[k, layout.blocks[k].factors] = on_factors[0]
        found[f"predictor {k}"] = eta[0, 0]
        found[f"loadings' size {k}"] = np.square(on_factors).sum()
        found[f"terms' size {k}"] = np.square(terms).sum()
        found[f"personal size {k}"] = np.square(block.personal).sum()
        if layout.observations[k].gaussian:
            found[f"noise {k}"] = np.log(block.precision).mean()
            found[f"misfit {k}"] = np.nansum(np.square(values - eta) * block.precision)
        else:
            density = layout.observations[k].log_density(values, eta[None], block.own)[0]
            found[f"misfit {k}"] = density[~np.isnan(values)].sum()
            found.update({f"family {c}": x for c, x in enumerate(block.own.mean(axis=0))})
        for name, scales in block.scales.items():
            found[f"overall {name}"] = scales.overall.sum()
            found[f"local {name}"] = np.log(scales.local).sum()
    found["covariance"] = loadings[0] @ loadings[1]
    if draw.effects is not None:
        found["effects' size"] = np.square(draw.effects).sum()
        found["total effect"] = loadings[0] @ draw.effects[0]
        found["scores about their mean"] = np.square(
            draw.scores - layout.score_mean(draw.effects)
        ).sum()
    if draw.outcome is not None:
        found["outcome's misfit"] = sweep.outcome.log_likelihood(draw).sum()
        found["outcome's intercept"] = draw.outcome.coefficients[0, 0]
        found["outcome's slopes"] = np.square(draw.outcome.coefficients[:, layout.n_terms :]).sum()
        found["outcome's features"] = np.square(draw.outcome.features).sum()
        found.update(
            {name: np.log(x).sum() for name, x in draw.outcome.likelihood.variables.items()}
        )
    if layout.people is not None:
        for variable, x in sweeps.variables.latents(draw, sweep, rng).items():
            found[variable.name] = np.square(x).sum()
    return found
