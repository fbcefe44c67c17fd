"""Synthetic cases in which a fit with limits goes wrong if one of its constants goes.

Without any of the others, a test in `test_input.py` or `test_likelihood.py` fails.
"""

from unittest.mock import patch

import numpy as np
import pytest

import pmjive as pj
from pmjive.data.preprocessing import tobit
from pmjive.data.preprocessing.row_data import RowData
from pmjive.data.reading import ends
from pmjive.engine import batches
from pmjive.model import censoring
from pmjive.model.families.gaussian import GAUSSIAN
from pmjive.model.observation import Observation
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.solvers.variational import growth
from tests.limits.studies import censored


def test_a_small_share_of_measured_values_is_named_in_a_large_study_too():
    """`cautions._MEASURED_SHARE`."""
    data, limits = censored(n=1000)
    feature = data.blocks["a"].iloc[:, 0]
    limits["a"][feature.name] = feature.quantile(0.85)
    pj.ProJIVE(data.blocks, lower_limits=limits)
    limits["a"][feature.name] = feature.quantile(0.95)
    with pytest.warns(pj.DataWarning, match="nearly all subjects, with at most 50"):
        pj.ProJIVE(data.blocks, lower_limits=limits)


def test_a_class_that_is_wholly_censored_lies_near_its_limit():
    """`tobit._RIDGE`. The likelihood alone would send its mean to minus infinity."""
    is_low = np.arange(100) < 20
    values = np.random.default_rng(0).normal(size=(100, 1)).clip(-1)
    values[is_low] = -1
    design = np.column_stack([np.ones(100), is_low])
    gamma, theta = tobit._newton(design, values, -1 * (values == -1))
    depth = gamma.sum() + theta.item()
    assert -4 < depth < -2


@pytest.mark.parametrize(
    ("n_values", "n_tied", "is_pile"),
    [(40, 5, False), (40, 12, True), (1000, 20, False), (1000, 80, True)],
)
def test_a_pile_needs_both_a_number_and_a_share_of_the_values(n_values, n_tied, is_pile):
    """`ends._FEWEST` and `ends._SHARE`."""
    values = np.linspace(0.5, 1.5, n_values)
    values[-n_tied:] = 1.5
    assert ends.piled(values[:, None]).item() == is_pile


@pytest.mark.parametrize(("n_levels", "is_pile"), [(7, False), (30, True)])
def test_a_rating_of_few_levels_has_no_pile_however_skewed(n_levels, is_pile):
    """`ends._NEIGHBOURS`."""
    values = np.append(np.repeat(np.linspace(0, 1.5, n_levels), 5), np.full(100, 1.5))
    assert ends.piled(values[:, None]).item() == is_pile


def test_a_measured_feature_keeps_its_weight_beside_censored_ones():
    """`batches._SHARES`."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(200, 1)) + 0.3 * rng.normal(size=(200, 4))
    limits = np.array([-np.inf, -np.inf, 0, 0])
    sides = {0: -1 * (values < limits)}
    design = np.ones((200, 1))
    data = RowData([values.clip(limits)], design, 0 * design, np.zeros(200, int), sides=sides)
    block = BlockPosterior.at(np.arange(2), np.tile([0.0, 1.0], (4, 1)), np.full(4, 0.3**-2))
    (units,) = batches.averaged(data, [Observation(GAUSSIAN, np.ones(4))])
    units.condition(ParameterPosterior((block,), 1, ScorePrior.standard(1)))
    weights = units.terms(0)[0]
    assert (weights[:, :2] == 1).all()
    assert (weights[:, 2:] < 0.8).all()


def test_a_term_that_seems_to_make_all_of_the_precision_still_has_a_successor():
    """`censoring._LEAST_KEPT`."""
    one = np.ones(2)
    variance = np.array([1.0, 1.5])
    found = censoring.matched(0 * one, variance, one, 0 * one, one, 0 * one, -one)
    assert np.isfinite(found).all()
    assert ((found.w > 0) & (found.w < 1)).all()


def test_the_search_does_not_take_up_every_product_of_the_factors():
    """`AT_ONCE`. Residuals that a limit has bent show some 30 directions here, where 6 are true."""
    data, limits = censored(0.6, 600, (100, 100), joint_rank=2, individual_ranks=2)
    with patch.object(growth, "widened", wraps=growth.widened) as widened:
        fit = pj.ProJIVE(data.blocks, lower_limits=limits).fit()
    assert fit.ranks == data.ranks
    assert max(call.args[2].shape[1] for call in widened.call_args_list) <= 16
