"""Synthetic cases in which the predictors' effects go wrong if one of their constants goes.

Without any of the others, a test in `test_estimates.py` or `test_interface.py` fails.
"""

import numpy as np
import pytest

import pmjive as pj
from pmjive.estimates import effects
from pmjive.solvers.variational import effects as solver


def test_a_direction_that_has_vanished_adds_nothing_to_a_test():
    """`effects._RIDGE`."""
    statistic, rank = effects._wald(np.array([[0.2, 1e-5]]), np.diag([0.01, 1e-13])[None])
    assert statistic.item() == pytest.approx(4)
    assert rank.item() == 1


def test_direct_effects_that_are_only_chance_do_not_widen_the_intervals(monkeypatch):
    """`_LAST_STEPS`."""

    def standard_deviations():
        found = []
        for seed in range(10):
            ranks = {"joint_rank": 1, "individual_ranks": 0}
            data = pj.simulate(200, [4, 4], **ranks, effect=0.3, random_seed=seed)
            fit = pj.ProJIVE(data.blocks, **ranks, **data.design).fit("variational")
            found.append(fit.effects["sd"].item())
        return np.array(found)

    with_it = standard_deviations()
    monkeypatch.setattr(solver, "_LAST_STEPS", 0)
    assert (standard_deviations() / with_it).max() > 1.02
