"""Gibbs chains that start around a fit, further apart than its posterior is wide."""

from dataclasses import replace

import numpy as np
from pymc.initial_point import make_initial_point_fn

from pmjive.backend.compat import interpreted
from pmjive.estimates.state import State
from pmjive.estimates.variational import design_variables
from pmjive.solvers.gibbs.chains import ChainWithNuts, GibbsChain, PlainChain
from pmjive.solvers.gibbs.draw import BlockDraw, Draw, OutcomeDraw
from pmjive.solvers.gibbs.horseshoe import HorseshoeMixture
from pmjive.solvers.gibbs.layout import SamplerLayout
from pmjive.solvers.gibbs.points import Point, PointSweeps
from pmjive.solvers.gibbs.priors import CurrentPriors
from pmjive.solvers.map.target import Target

# In standard errors. R-hat can only tell that chains have forgotten starts that were far apart.
_DISPERSION = 3.0
# A fit's noise may lie at its floor, where a chain would take long to leave. In the data's units.
_LEAST_NOISE = 0.01


def chains(
    sweeps: PointSweeps, target: Target, fit: State, rngs: list[np.random.Generator]
) -> list[GibbsChain]:
    """One for each of the `rngs`. `target` has the priors alone."""
    layout = sweeps.reading.layout
    point = _near(sweeps, target, fit) if sweeps.held else sweeps.default
    values = sweeps.values(point)
    priors = sweeps.reading.priors(values)
    started: list[GibbsChain] = []
    for rng in rngs:
        sweep = sweeps.new_sweep()
        draw = _dispersed(layout, priors, fit, rng)
        if layout.keeps_lasting:
            draw = replace(draw, lasting=sweeps.expansion.lasting(draw.scores, draw.effects, rng))
        if sweeps.held:
            started.append(
                ChainWithNuts(sweeps, sweep, sweeps.with_draw(point, draw, sweep, rng), rng)
            )
        else:
            started.append(PlainChain(sweep, priors, draw, rng))
    return started


@interpreted()
def _near(sweeps: PointSweeps, target: Target, fit: State) -> Point:
    """With the variables that NUTS has where their priors allow them to be nearest to the fit."""
    values = target.values_near(replace(fit.parameters, noise=fit.model_noise))
    if fit.effects is not None:
        values = design_variables(fit) | values
    overrides = {
        variable: values[variable.name] for variable in sweeps.held if variable.name in values
    }
    make = make_initial_point_fn(model=sweeps.reading.model, overrides=overrides, jitter_rvs=set())
    return dict(make(0))


def _dispersed(
    layout: SamplerLayout, priors: CurrentPriors, fit: State, rng: np.random.Generator
) -> Draw:
    components = fit.posterior.of_components()
    scores = np.asarray(fit.need_subjects("sample").scores) @ layout.to_factors.T
    blocks = []
    for k, fitted in enumerate(components.blocks):
        observation = layout.observations[k]
        to_units = fit.observations[k].unit / observation.unit
        loadings = fitted.mean[:, layout.n_columns :] @ layout.to_components
        table = np.hstack([fitted.on_terms(layout.n_columns), loadings])[:, layout.columns[k]]
        noise = np.ones(len(table))
        error = _DISPERSION / np.sqrt(
            np.isfinite(layout.rows.values[k]).sum(axis=0) + _DISPERSION**2
        )
        if observation.gaussian:
            noise = np.maximum(fitted.noise_variance * to_units**2, _LEAST_NOISE)
            noise *= np.exp(error.mean() * rng.standard_normal())
        table = table * to_units[:, None]
        # A step in every loading at once is to move no linear predictor by more than its noise.
        spread = np.sqrt(noise) * np.minimum(error, table.shape[1] ** -0.5)
        table += spread[:, None] * rng.standard_normal(table.shape)
        coefficients = np.zeros(table.shape)
        free = layout.blocks[k].free
        coefficients[:, free] = table[:, free]
        scales = {
            prior.name: prior.start(coefficients[:, positions])
            for positions, prior in priors.blocks[k].parts
            if isinstance(prior, HorseshoeMixture)
        }
        personal = np.zeros(layout.rows.values[k].shape) if layout.keeps_personal(k) else 0.0
        blocks.append(BlockDraw(coefficients, 1 / noise, fitted.own.copy(), personal, scales))
    effects = None
    if fit.effects is not None and layout.rank:
        effects = fit.effects.estimate @ layout.to_factors.T
    return Draw(tuple(blocks), scores, None, _outcome(layout, fit), effects)


def _outcome(layout: SamplerLayout, fit: State) -> OutcomeDraw | None:
    if layout.outcome is None:
        return None
    fitted = fit.need_outcome("sample")
    gamma, beta = np.split(fitted.mean.T, [layout.n_terms], axis=1)
    coefficients = np.hstack([gamma, beta @ layout.to_components])
    return OutcomeDraw(coefficients, fitted.features.T.copy(), layout.outcome.terms.likelihood)
