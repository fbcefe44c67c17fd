"""Synthetic designs on which the variational fit goes wrong if one of its safeguards is removed."""

from itertools import accumulate

import numpy as np
import pytest

import pmjive as pj
from pmjive.model import constants
from pmjive.solvers.variational.search import Search
from tests.data.test_cautions import counted
from tests.results.test_designs import coverage


def measured(rng, scores, p, size=1.0):
    signal = size * scores @ rng.standard_normal((scores.shape[1], p))
    return signal + rng.standard_normal(signal.shape)


@pytest.mark.slow
@pytest.mark.one_stack
def test_small_blocks_of_noise_have_no_component():
    """The margin above the edge of noise."""
    blocks = np.random.default_rng(0).standard_normal((40, 3, 100, 8))
    assert sum(pj.ProJIVE(list(x), scale=True).fit().scores.size > 0 for x in blocks) <= 2


@pytest.mark.slow
@pytest.mark.one_stack
def test_a_narrow_blocks_weak_components_stay_and_its_surplus_ones_go(monkeypatch):
    """Backward elimination, and each of its two allowances, makes more structures exact."""
    ranks = {"joint_rank": 2, "individual_ranks": 2, "noise": "diagonal"}
    sets = [pj.simulate(200, [10, 2000], **ranks, random_seed=seed) for seed in range(200, 212)]

    def misses():
        return accumulate(
            int(pj.ProJIVE(x.blocks, scale=True).fit().ranks != x.ranks) for x in sets
        )

    with_all = max(misses())
    assert with_all <= 0.22 * len(sets)  # the last release's rate with such unequal widths
    for change in (
        (constants, "ALLOWANCE", 0.0),
        (Search, "_coupling", lambda _, posterior: np.zeros(posterior.mask.shape)),
        (Search, "eliminate", lambda _, step, blocks: step),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            assert any(so_far > with_all for so_far in misses()), change[1]


def test_rounding_does_not_choose_the_start():
    """One block proposes more directions than the other, and those are tied in size."""
    data = pj.simulate(100, [10, 300], joint_rank=1, individual_ranks=[1, 8], random_seed=0)
    elbos = [
        pj.ProJIVE([unit * x for x in data.blocks.values()], scale=True).fit().elbo
        for unit in (1.0, 3.7, 11.3)
    ]
    assert np.ptp(elbos) < 1e-4


@pytest.mark.slow
@pytest.mark.one_stack
def test_independent_blocks_keep_independent_scores():
    """What the correlations must be worth."""
    correlated = 0
    for rng in map(np.random.default_rng, range(20)):
        fit = pj.ProJIVE([measured(rng, rng.standard_normal((100, 1)), 20) for _ in "ab"]).fit()
        correlated += not fit.priors.scores.is_standard
    assert correlated <= 2


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize(("n", "p", "joint", "own"), [(100, 40, 3, 5), (40, 100, 3, 4)])
def test_truly_joint_components_stay_joint_among_many_directions(n, p, joint, own):
    """Nine fits in ten are exact at 40 subjects, so that 15 of 20 are in all but 1% of runs."""
    exact = 0
    for rng in map(np.random.default_rng, range(20)):
        z = rng.standard_normal((n, joint))
        blocks = [measured(rng, np.hstack([z, rng.standard_normal((n, own))]), p) for _ in "ab"]
        fit = pj.ProJIVE(blocks).fit()
        exact += (fit.joint_rank, *fit.individual_ranks.values()) == (joint, own, own)
    assert exact >= 15


def graded_error():
    """Of new subjects, where 20 ever smaller patterns correlate ever less, in 70 subjects."""
    errors, sizes = [], 1 / np.sqrt(np.arange(1, 21))
    for rng in map(np.random.default_rng, range(4)):
        first, other = rng.standard_normal((2, 1070, 20))
        second = 0.9 * sizes * first + np.sqrt(1 - 0.81 * sizes**2) * other
        a, b = (measured(rng, z * sizes, 150) for z in (first, second))
        guess = pj.ProJIVE({"a": a[:70], "b": b[:70]}).fit().predict({"a": a[70:]}, "b")
        errors.append(np.square(guess["estimate"].values - b[70:]).mean())
    return np.mean(errors)


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.parametrize(
    ("name", "off"), [("SUBJECTS_PER_DIRECTION", 0), ("CORRELATION_ITERATIONS", 200)]
)
def test_graded_sharing_is_predicted_worse_without(name, off, monkeypatch):
    error = graded_error()
    monkeypatch.setattr(constants, name, off)
    assert error < graded_error()


@pytest.mark.slow
@pytest.mark.one_stack
def test_intervals_allow_for_many_components_in_few_subjects():
    """The leverage of the scores."""
    covered = []
    for rng in map(np.random.default_rng, range(4)):
        a, b = (measured(rng, rng.standard_normal((540, 14)), 200) for _ in "ab")
        fit = pj.ProJIVE({"a": a[:40], "b": b[:40]}).fit()
        covered.append(coverage(fit.predict({"a": a[40:]}, "b"), b[40:]))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.02)


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")
def test_counts_that_are_far_from_poisson_still_converge():
    """The damping of pseudo-observations, and their reach."""
    for seed in range(4):
        (blocks, depth), rng = counted(seed), np.random.default_rng(seed)
        rates = np.where(rng.random((150, 1)) < 0.5, 1000, 0.05) * rng.gamma(10, 0.1, (150, 4))
        blocks["reads"].iloc[:, :4] = rng.poisson(rates * depth.to_numpy()[:, None] / 1e6)
        model = pj.ProJIVE(blocks, family={"reads": "poisson"}, exposure={"reads": depth})
        assert model.fit(max_iter=500).converged


@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")
def test_cauchy_noise_still_converges():
    """The step sizes of a family's parameters."""
    for rng in map(np.random.default_rng, range(4)):
        z = rng.standard_normal((150, 2))
        heavy = z @ rng.standard_normal((2, 20)) + rng.standard_cauchy((150, 20))
        model = pj.ProJIVE({"a": measured(rng, z, 15), "b": heavy}, family={"b": "t"}, scale=True)
        assert model.fit(max_iter=500).converged
