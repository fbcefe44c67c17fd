"""The sampler against the PyMC model: its density, and the invariance of its posterior."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pmjive.backend.compat import interpret, interpreted
from pmjive.solvers.gibbs import moves
from pmjive.solvers.gibbs.cells import BlockCells
from pmjive.solvers.gibbs.outcome import OutcomeUpdates
from tests.gibbs import joint

# About 400 statistics are compared, so chance alone passes this once in 400 runs of them all.
LIMIT = 4.5


def drift(name, n_runs=120, n_sweeps=6):
    """By statistic, the z-score of its change under sweeps from exact draws of the posterior.

    That has the mean 0 however slowly the chain mixes (Gandy and Scott, 2020). Also returns the
    share of runs in which each statistic changed.
    """
    rng = np.random.default_rng(0)
    sweeps = joint.built(joint.CASES[name], generative=True)
    before = []
    after = []
    (elsewhere, *_), *runs = joint.joint_draws(sweeps, n_runs + 1, rng)
    for draw, priors, layout in runs:
        sweep = joint.sweep_of(sweeps, layout)
        pilot = elsewhere  # proposals may be tuned to the data, but not to where the chain is
        with np.errstate(all="ignore"):
            for _ in range(0 if layout.outcome is None and not layout.approximated else 6):
                pilot = sweep(pilot, priors, rng)
            sweep.tuning = False
            before.append(joint.statistics(draw, sweep, sweeps, rng))
            for _ in range(n_sweeps):
                draw = sweep(draw, priors, rng)
        after.append(joint.statistics(draw, sweep, sweeps, rng))
    ranks = pd.DataFrame(before + after).rank()
    change = ranks[n_runs:].reset_index(drop=True) - ranks[:n_runs]
    return (change.mean() / change.sem()).fillna(0), (change != 0).mean()


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize("name", joint.CASES)
def test_sweeps_leave_the_posterior_as_it_is(name):
    z, moved = drift(name)
    assert z.abs().max() < LIMIT, z.round(1).to_dict()
    assert moved[["misfit 0", "misfit 1", "covariance", "scores' size"]].min() > 0.8


def without_jacobian(power, *others, original=moves._of_log_scale):
    return original(power + 6, *others)


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("correlated scores", patch.object(moves, "_of_log_scale", without_jacobian)),
        (
            "weak",
            patch("pmjive.solvers.gibbs.sweep.signal_density", lambda *_: lambda m: (0, 0 * m)),
        ),
        ("poisson", patch.object(BlockCells, "log_weights", lambda *_: np.zeros((30, 6)))),
        ("limits", patch.object(BlockCells, "draw_censored", lambda *_: None)),
        ("number", patch.object(OutcomeUpdates, "screened", lambda *_: np.ones(6, bool))),
    ],
)
def test_a_wrong_update_would_be_noticed(name, fault):
    with fault:
        assert drift(name)[0].abs().max() > LIMIT


@pytest.mark.parametrize(
    "name",
    [
        "t",
        "times, sites",
        "classes, poisson",
        "ordered, times",
        "survival",
        "person's outcome",
        "limits, number",
    ],
)
@interpreted()
def test_a_draw_has_the_likelihood_of_its_pymc_point_and_gives_that_point_back(name):
    rng = np.random.default_rng(0)
    sweeps = joint.built(joint.CASES[name])
    model = sweeps.reading.model
    layout = sweeps.reading.layout
    sweep = sweeps.new_sweep()
    terms = model.logp(sweeps.reading.declared.likelihoods, sum=False)
    of_pymc = interpret(model.value_vars, [term.sum() for term in terms])
    theirs = []
    ours = []
    for _ in range(3):
        point = {k: x + 0.3 * rng.standard_normal(x.shape) for k, x in sweeps.default.items()}
        draw = sweeps.variables.draw(sweeps.values(point))
        theirs.append(of_pymc(*(np.asarray(point[x.name]) for x in model.value_vars)))
        row = []
        for k, block in enumerate(draw.blocks):
            personal = block.personal
            if layout.has_personal(k):
                personal = interpret(
                    model.value_vars,
                    model.replace_rvs_by_values([sweeps.reading.declared.personal[k]]),
                )(*(np.asarray(point[x.name]) for x in model.value_vars))[0]
                personal = personal / layout.observations[k].unit
            eta = layout.signal(k, block, draw.scores) + personal
            values = layout.rows.values[k]
            noise = layout.blocks[k].residuals.site_noise[layout.rows.site, None] / block.precision
            density = stats.norm.logpdf(values, eta, np.sqrt(noise))
            if k in layout.rows.sides:
                sides = layout.rows.sides[k]
                tail = stats.norm.logcdf(sides * (eta - values) / np.sqrt(noise))
                density = np.where(sides, tail, density)
            if not layout.observations[k].gaussian:
                density = layout.observations[k].log_density(values, eta[None], block.own)[0]
            row.append(density[~np.isnan(values)].sum())
        ours.append(row + ([sweep.outcome.log_likelihood(draw).sum()] if sweep.outcome else []))

        if layout.approximated:
            sweep.cells.tune(0, draw.blocks[0], draw.scores)
        again = sweeps.variables.draw(sweeps.values(sweeps.with_draw(point, draw, sweep, rng)))
        np.testing.assert_allclose(again.scores, draw.scores, atol=1e-7)
        for new, old in zip(again.blocks, draw.blocks, strict=True):
            np.testing.assert_allclose(new.coefficients, old.coefficients, atol=1e-9)
            np.testing.assert_allclose(new.personal, old.personal, atol=1e-6)
        if layout.keeps_lasting:
            np.testing.assert_allclose(again.lasting, draw.lasting, atol=1e-6)
    # PyMC 5's normal distribution function has a constant in single precision.
    atol = 1e-7 * np.abs(theirs).max() if layout.rows.sides else 0
    np.testing.assert_allclose(np.diff(ours, axis=0), np.diff(theirs, axis=0), 1e-6, atol)
