import numpy as np
import pandas as pd
import pytest

import pmjive as pj


def share(data, name, group):
    members = data.loadings[name]["group"] == group
    loadings = data.loadings[name][:, members.values]
    part = data.scores.sel(component=loadings["component"]).values @ loadings.values.T
    return part.var(axis=0).sum() / data.complete[name].var(ddof=0).sum()


@pytest.mark.parametrize(
    "design", [{}, {"scores": "mixture", "loadings": "rademacher", "noise": "diagonal"}], ids=str
)
def test_shares_of_variance_are_met_exactly(design):
    data = pj.simulate(
        50,
        dict.fromkeys("abc", 9),
        joint_rank=3,
        individual_ranks=2,
        partial_ranks={("a", "b"): 1, ("a", "c"): 1},
        joint_share={"a": 0.1, "b": 0.5, "c": 0.3},
        random_seed=0,
        **design,
    )
    found = [
        share(data, *x)
        for x in (("a", "joint"), ("b", "joint"), ("a", "a"), ("a", "a+b"), ("b", "a+b"))
    ]
    np.testing.assert_allclose(found, [0.1, 0.5, 0.25, 0.1, 0.2])


def test_the_truth_describes_the_blocks_also_for_a_mixture():
    data = pj.simulate(
        20_000,
        [6, 7],
        joint_rank=3,
        individual_ranks=2,
        scores="mixture",
        loadings="rademacher",
        noise="diagonal",
        random_seed=0,
    )
    np.testing.assert_allclose(np.cov(data.scores.T), np.eye(7), atol=0.04)
    loadings = data.loadings["block1"]
    errors = data.blocks["block1"] - data.scores[:, :5].values @ loadings.values.T
    np.testing.assert_allclose(errors.var(), data.noise_variance["block1"], rtol=0.05)
    np.testing.assert_allclose(np.abs(loadings[:, 3] / loadings[:, 4]), 2)
    assert pd.Series(data.scores[:, 0]).kurt() < -0.5


def test_cells_and_blocks_go_missing_at_the_given_rates():
    data = pj.simulate(
        2000,
        {"a": 10, "b": 10},
        joint_rank=1,
        individual_ranks=1,
        missing_cells={"a": 0.2},
        missing_blocks={"b": 0.3},
        random_seed=0,
    )
    assert data.blocks["a"].isna().mean(axis=None) == pytest.approx(0.2, abs=0.01)
    assert len(data.blocks["b"]) / 2000 == pytest.approx(0.7, abs=0.04)
    pd.testing.assert_frame_equal(data.blocks["b"], data.complete["b"].loc[data.blocks["b"].index])


def test_the_feng_design_has_its_groups_and_orthogonal_loadings():
    data = pj.simulate_feng(random_seed=0)
    assert [block.shape for block in data.blocks.values()] == [(100, 100), (100, 1000)]
    assert [len(np.unique(column)) for column in data.scores.values.T] == [2, 2, 3, 2]
    for name, loaded in (("block1", 0.5), ("block2", 0.2)):
        loadings = data.loadings[name].values
        assert np.mean(loadings[:, 0] != 0) == loaded
        np.testing.assert_allclose(loadings[:, 0] @ loadings[:, 1:], 0, atol=1e-9)
        np.testing.assert_allclose(
            [share(data, name, "joint"), share(data, name, name)], [0.5, 0.25]
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"joint_share": 0.8}, "sum to 1.05"),
        ({"missing_cells": 1}, "below 1"),
        ({"scores": "t"}, "'mixture'"),
        ({"n_features": 5}, "two or more"),
        ({"joint_rank": 9}, "at most 4"),
    ],
)
def test_impossible_designs_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pj.simulate(
            30, **{"n_features": [5, 5], "joint_rank": 1, "individual_ranks": 1} | arguments
        )


def test_chordal_distance_is_the_scaled_norm_of_the_projections_difference():
    first, second = np.random.default_rng(0).standard_normal((2, 10, 3))
    difference = first @ np.linalg.pinv(first) - second @ np.linalg.pinv(second)
    assert pj.chordal_distance(first, second) == pytest.approx(
        np.linalg.norm(difference) / np.sqrt(6)
    )
    assert pj.chordal_distance(first[:, 0], first) == pytest.approx(0, abs=1e-12)
    assert pj.chordal_distance([1, 0], [0, 2]) == pytest.approx(1)
    with pytest.raises(ValueError, match="same number of rows"):
        pj.chordal_distance(first, second[1:])
