import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from statsmodels.multivariate.cancorr import CanCorr

import pmjive as pj
from pmjive.components.structure import Structure
from pmjive.ranks.search import neighbours
from tests import support


@pytest.fixture(scope="module")
def planted():
    return pj.simulate(
        300,
        {"a": 20, "b": 30},
        joint_rank=2,
        individual_ranks={"a": 1, "b": 2},
        joint_share=0.5,
        random_seed=0,
    )


@pytest.fixture(scope="module")
def selection(planted):
    return pj.select_ranks(planted.blocks)


@pytest.mark.parametrize("method", ["edge", "bic", "cv", "permutation", "ajive"])
def test_each_method_finds_clear_planted_ranks(planted, method):
    found = pj.select_ranks(planted.blocks, method=method)
    assert found.ranks == planted.ranks
    assert pj.ProJIVE(planted.blocks, **found.ranks).blocks == ("a", "b")


@pytest.mark.slow
@pytest.mark.parametrize("totals", [0, 7])
def test_the_search_gets_there_from_far_below_and_above(planted, totals):
    assert pj.select_ranks(planted.blocks, total_ranks=totals).ranks == planted.ranks


@pytest.mark.slow
def test_the_evidence_has_the_criteria_of_real_fits(planted, selection):
    best, fit = selection.evidence.iloc[0], pj.ProJIVE(planted.blocks, **planted.ranks).fit("em")
    assert list(best[["rank joint", "rank a", "rank b"]]) == [2, 1, 2]
    np.testing.assert_allclose(best[["bic", "aic"]], [fit.bic, fit.aic], atol=0.2)
    assert selection.evidence["edge"].is_monotonic_increasing
    assert pj.select_ranks(planted.blocks, method="aic").evidence["aic"].is_monotonic_increasing
    assert "joint rank 2" in repr(selection)


def test_scree_marks_and_correlations_match_other_libraries(planted, selection):
    shares = PCA().fit(planted.blocks["b"]).explained_variance_ratio_
    np.testing.assert_allclose(selection.scree.loc["b", "share"], shares)
    assert selection.totals.loc["b", "90%"] == PCA(0.9).fit(planted.blocks["b"]).n_components_
    scores = [
        PCA(r, svd_solver="full").fit_transform(x)
        for r, x in zip((3, 4), planted.blocks.values(), strict=True)
    ]
    tests = selection.joint_tests
    np.testing.assert_allclose(tests["correlation"], CanCorr(*scores).cancorr)
    np.testing.assert_allclose(tests["squared_singular_value"], 1 + tests["correlation"])


def test_ajives_bounds_match_plain_resampling(planted, selection):
    rng, sines, largest = np.random.default_rng(0), 0, []

    def random_basis(size, rank, away_from):
        drawn = rng.standard_normal((size, rank))
        return np.linalg.qr(drawn - away_from @ (away_from.T @ drawn))[0]

    for block, r in zip(planted.blocks.values(), (3, 4), strict=True):
        x = (block - block.mean()).to_numpy()
        u, s, vt = np.linalg.svd(x, full_matrices=False)
        sides = ((x, vt[:r].T), (x.T, u[:, :r]))
        norms = [
            [np.linalg.norm(m @ random_basis(len(v), r, v), 2) for m, v in sides]
            for _ in range(200)
        ]
        sines += (np.max(norms, axis=1) / s[r - 1]) ** 2
    for _ in range(200):
        bases = [random_basis(300, r, np.zeros((300, 1))) for r in (3, 4)]
        largest.append(np.linalg.norm(np.hstack(bases), 2) ** 2)
    found = selection.joint_tests.iloc[0]
    assert found["wedin_bound"] == pytest.approx(np.quantile(2 - sines, 0.05), abs=0.02)
    assert found["random_direction_bound"] == pytest.approx(np.quantile(largest, 0.95), abs=0.03)


@pytest.mark.slow
def test_independent_blocks_have_no_joint_rank_and_uniform_p_values():
    options = {"joint_rank": 0, "individual_ranks": 2, "individual_share": 0.6}
    datasets = [pj.simulate(80, [8, 9], **options, random_seed=seed) for seed in range(60)]
    assert pj.select_ranks(datasets[0].blocks).ranks == datasets[0].ranks
    p = [
        pj.select_ranks(
            x.blocks, method="permutation", total_ranks=2, permutations=39, random_seed=i
        ).joint_tests["p_value"][1]
        for i, x in enumerate(datasets)
    ]
    assert np.mean(p) == pytest.approx(0.5, abs=3 / np.sqrt(12 * 60))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "partial"), [("abc", {("a", "c"): 1}), ("abcd", {("a", "b"): 1, ("b", "c", "d"): 1})]
)
def test_a_planted_partial_structure_is_found_and_not_taken_for_joint(names, partial):
    data = pj.simulate(
        300,
        dict.fromkeys(names, 15),
        joint_rank=1,
        individual_ranks=1,
        partial_ranks=partial,
        random_seed=0,
    )
    found = pj.select_ranks(data.blocks, partial=True)
    assert found.ranks == data.ranks
    assert found.joint_rank_by_test["permutation"] == 1


def test_the_search_does_not_try_every_subset_of_blocks():
    structure = Structure.from_arguments(list(range(12)), 1, 1, {(0, 1): 1})
    assert len(neighbours(structure, [10] * 12, True)) < 2**12 / 10


@pytest.mark.slow
def test_missing_data_covariates_and_diagonal_noise_are_taken():
    data = pj.simulate(
        300,
        [12, 14],
        joint_rank=1,
        individual_ranks=1,
        noise="diagonal",
        missing_cells=0.05,
        missing_blocks=0.1,
        random_seed=0,
    )
    age = pd.Series(np.random.default_rng(0).standard_normal(300), data.complete["block1"].index)
    blocks = {name: x.add(age[x.index], axis=0) for name, x in data.blocks.items()}
    found = pj.select_ranks(blocks, noise="diagonal", scale=True, covariates=age.to_frame("age"))
    assert found.ranks == data.ranks


def test_meeting_the_cap_is_reported(planted):
    with pytest.warns(pj.RankWarning, match="met its cap in 'b'"):
        found = pj.select_ranks(planted.blocks, max_rank={"a": 9, "b": 3})
    assert found.capped == ["b"]
    assert "Warning" in repr(found)


def test_one_seed_gives_one_answer_serial_or_parallel(planted, selection):
    found = pj.select_ranks(planted.blocks, n_jobs=2)
    pd.testing.assert_frame_equal(found.evidence, selection.evidence)
    pd.testing.assert_frame_equal(found.joint_tests, selection.joint_tests)


@pytest.mark.slow
@pytest.mark.real_data
def test_real_data_ends_at_readable_ranks():
    with pytest.warns(pj.RankWarning):
        found = pj.select_ranks(support.real_blocks("nutrimouse"), scale=True)
    assert found.joint_rank > 0
    assert found.totals["chosen"].max() <= 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "elbow"}, "'edge', 'bic'"),
        ({"method": "ajive", "partial": True}, "needs a search"),
        ({"total_ranks": 25}, "at most 19"),
        ({"max_rank": {"z": 1}}, "unknown block"),
    ],
)
def test_bad_options_are_refused(planted, options, message):
    with pytest.raises(ValueError, match=message):
        pj.select_ranks(planted.blocks, **options)
