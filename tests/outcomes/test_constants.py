"""Synthetic designs on which the outcome's regression goes wrong if one of its constants goes.

`CALIBRATION_SD` has its test in `test_regression.py`.
"""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pmjive as pj
from pmjive.model import constants
from pmjive.model.outcomes import Softmax
from pmjive.solvers.outcome import regression
from pmjive.solvers.outcome.regression import _Regression

NO_COMPONENTS = {"joint_rank": 0, "individual_ranks": 0}


def errors(effects, seeds=4, n=120):
    """The squared error of the predicted signal in new subjects, for effects on two blocks."""
    found = []
    for rng in map(np.random.default_rng, range(seeds)):
        values = rng.normal(size=(n + 500, len(effects)))
        signal = values @ effects
        outcome = signal[:n] + rng.normal(size=n)
        fit = pj.ProJIVE(np.hsplit(values[:n], [20]), **NO_COMPONENTS, outcome=outcome).fit()
        estimate = fit.predict_outcome(np.hsplit(values[n:], [20]))["estimate"]
        found.append(np.mean((estimate.values - signal[n:]) ** 2))
    return np.mean(found)


@pytest.mark.slow
def test_a_prior_may_favour_one_block_and_still_hears_the_other(monkeypatch):
    """`ASIDE`: 1 favours no block, and 0 silences the other."""
    narrow_alone = np.r_[np.full(20, 0.3), np.zeros(200)]
    mostly_narrow = np.r_[np.full(20, 0.6), np.full(80, 0.12)]
    for effects, without in ((narrow_alone, 1.0), (mostly_narrow, 0.0)):
        with_it = errors(effects)
        with monkeypatch.context() as patch:
            patch.setattr(constants, "ASIDE", without)
            assert with_it < 0.95 * errors(effects), without


def test_a_few_large_effects_get_coefficients_of_their_own(monkeypatch):
    """`SINGLE_CANDIDATES`."""
    effects = np.zeros(220)
    effects[[3, 50, 90, 130, 170]] = 1
    with_it = errors(effects, seeds=2)
    monkeypatch.setattr(constants, "SINGLE_CANDIDATES", 1)
    assert with_it < 0.5 * errors(effects, seeds=2)


def test_the_small_effects_give_way_where_a_few_features_explain_all(monkeypatch):
    """`regression._KEPT_SHARES`."""
    effects = np.zeros(220)
    effects[[3, 50, 90, 130, 170]] = 0.8
    with_it = errors(effects, seeds=2, n=80)
    monkeypatch.setattr(regression, "_KEPT_SHARES", (1.0,))
    assert with_it < 0.8 * errors(effects, seeds=2, n=80)


def two_classes(gap):
    rng = np.random.default_rng(0)
    score = rng.normal(size=150)
    blocks = [score[:, None] + 0.5 * rng.normal(size=(150, 8)) for _ in "ab"]
    classes = score > 0 if gap else rng.random(150) < special.expit(3 * score)
    blocks = [x + gap * classes[:, None] for x in blocks]
    fit = pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0, outcome=classes).fit()
    return fit.predict_outcome(blocks)["probability"].values


def test_the_regression_stops_near_its_fixed_point(monkeypatch):
    """`OUTCOME_TOLERANCE`."""
    default = two_classes(gap=0)
    monkeypatch.setattr(constants, "OUTCOME_TOLERANCE", 1e-3)
    settled = two_classes(gap=0)
    assert np.abs(default - settled).max() < 0.02
    monkeypatch.setattr(constants, "OUTCOME_TOLERANCE", 10.0)
    with pytest.warns(pj.ConvergenceWarning, match="did not settle"):
        assert np.abs(two_classes(gap=0) - settled).max() > 0.02


def test_the_rounds_suffice_and_bound_the_work(monkeypatch):
    """`OUTCOME_ROUNDS`, in each of two stages."""
    rounds, learn = [], _Regression.learn_priors
    monkeypatch.setattr(_Regression, "learn_priors", lambda x: rounds.append(1) or learn(x))
    default = two_classes(gap=4)
    with monkeypatch.context() as patch:
        patch.setattr(constants, "OUTCOME_TOLERANCE", 0.0)
        rounds.clear()
        np.testing.assert_allclose(two_classes(gap=4), default, atol=0.01)
        assert len(rounds) <= 16
    monkeypatch.setattr(constants, "OUTCOME_ROUNDS", 1)
    with pytest.warns(pj.ConvergenceWarning, match="did not settle"):
        two_classes(gap=4)


@pytest.mark.slow
def test_a_few_calibration_slopes_serve_many_classes_as_well_as_one_each(monkeypatch):
    data = pj.simulate(2400, [15, 15], joint_rank=2, individual_ranks=0, random_seed=0)
    quarters = [pd.qcut(data.scores[:, c].values, 4, labels=False) for c in range(2)]
    classes = 4 * quarters[0] + quarters[1]
    seen, new = ({k: x[rows] for k, x in data.blocks.items()} for rows in np.s_[:400, 400:])
    outcome = pd.Series(pd.Categorical(classes[:400]), seen["block1"].index)
    predicted = Softmax.predicted

    def loss_and_passes():
        with patch.object(Softmax, "predicted", autospec=True, side_effect=predicted) as spy:
            fit = pj.ProJIVE(seen, outcome=outcome).fit()
        probability = fit.predict_outcome(new)["probability"].values
        return -np.log(probability[np.arange(2000), classes[400:]]).mean(), spy.call_count

    loss, passes = loss_and_passes()
    monkeypatch.setattr(constants, "CALIBRATION_SLOPES", 100)
    full_loss, full_passes = loss_and_passes()
    assert passes < full_passes / 3
    assert loss < 1.01 * full_loss
