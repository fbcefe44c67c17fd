"""The test of sharing, on synthetic blocks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pmjive as pj
from pmjive.solvers.variational import sharing
from tests.benchmarks.sharing import null_p_value
from tests.support import correlated_patterns


def directions(first, second, units=None):
    n = len(first)
    scores = [sharing.principal_scores(x - x.mean(axis=0), n - 1) for x in (first, second)]
    return sharing.pairwise(scores, np.ones((n, 2), bool), np.ones((n, 1)), units)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape",
    [
        (30, 10, 25, 2, "plain"),
        (60, 200, 20, 3, "plain"),
        (100, 20, 20, 3, "heavy tails"),
        (50, 20, 20, 3, "20 covariates"),
        (120, 20, 20, 3, "4 rows a person"),
    ],
    ids=str,
)
def test_p_values_of_independent_blocks_are_valid_and_not_idle(shape):
    p = np.array([null_p_value(*shape, seed) for seed in range(300)])
    for level in (0.05, 0.01):
        assert (p <= level).sum() <= stats.binom.isf(0.001, len(p), level)
    assert (p <= 0.5).mean() > 0.3


def test_repeated_rows_pass_for_sharing_unless_people_are_the_units():
    people, by_row, by_person = np.arange(160) // 8, 0, 0
    for rng in map(np.random.default_rng, range(20)):
        blocks = [rng.normal(size=(20, 5))[people] + 0.3 * rng.normal(size=(160, 5)) for _ in "ab"]
        by_row += directions(*blocks)[0].p <= 0.01
        by_person += directions(*blocks, people)[0].p <= 0.01
    assert by_row >= 18
    assert by_person <= 2


def test_a_lone_correlation_gets_about_the_p_value_of_a_plain_one():
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 200, 1))
    for slope in (0.05, 0.1, 0.15, 0.2):
        found, plain = directions(x, y := slope * x + noise)[0], stats.pearsonr(x[:, 0], y[:, 0])
        assert found.correlation == pytest.approx(abs(plain.statistic), abs=0.01)
        assert max(plain.pvalue, 1e-3) / 3 <= found.p <= 3 * max(plain.pvalue, 1e-3)


def test_each_shared_direction_passes_and_then_no_more():
    rng = np.random.default_rng(0)
    shared = rng.standard_normal((300, 3))
    scores = [np.hstack([shared, rng.standard_normal((300, 4))]) for _ in "ab"]
    found = directions(*(z @ rng.normal(size=(7, 60)) + rng.normal(size=(300, 60)) for z in scores))
    assert [x.q <= 0.01 for x in found] == [True, True, True, False]


def test_one_subject_neither_makes_sharing_nor_hides_it():
    for seed in range(5):
        for rho in (0, 0.6):
            first, second = correlated_patterns(seed, rho, n=100, p=6)[0].values()
            first[0], second[0] = 100 * first[0], 100 * second[0]
            assert (directions(first, second)[0].p <= 0.01) == (rho > 0)


@settings(max_examples=5, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 1000), exponent=st.integers(-8, 8))
def test_the_order_of_rows_and_the_units_do_not_matter(seed, exponent):
    first, second = correlated_patterns(seed, 0.15, n=80, p=5)[0].values()
    order = np.random.default_rng(seed).permutation(80)
    again = directions(first[order] * 10.0**exponent, second[order, ::-1])
    figures = ([x[:-2] for x in found] for found in (again, directions(first, second)))
    np.testing.assert_allclose(*figures, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_one_pair_among_many_blocks_can_still_pass(seed):
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((100, 1))
    blocks = {name: z * (name in "ab") + rng.standard_normal((100, 4)) for name in "abcdefghijkl"}
    assert pj.ProJIVE(blocks).fit().partial_ranks == {("a", "b"): 1}


def test_sharing_is_found_in_a_pattern_that_hardly_stands_out_of_its_block():
    """The test takes spare axes beyond those above the noise."""
    found = 0
    for rng in map(np.random.default_rng, range(20)):
        z, noise = rng.standard_normal((200, 1)), rng.standard_normal((2, 200, 40))
        found += any(x.q <= 0.01 for x in directions(0.13 * z + noise[0], z + noise[1]))
    assert found >= 15
