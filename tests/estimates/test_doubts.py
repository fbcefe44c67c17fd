"""What the data cannot tell is not reported as known."""

import numpy as np
import pandas as pd
import pytest

import pmjive as pj
from tests.support import fitted


@pytest.fixture(scope="module")
def data():
    return pj.simulate(200, {"a": 12, "b": 10}, joint_rank=1, individual_ranks=1, random_seed=0)


def test_subjects_without_a_score_are_left_out_and_counted(data):
    fit = fitted(data.blocks | {"b": data.blocks["b"][:70]})
    marker = data.scores.sel(component="b_1").to_series()
    table = pj.associate(fit, marker).set_index("component")
    assert table["n"].tolist() == [200, 200, 70]
    assert table["n_unscored"].tolist() == [0, 0, 130]
    expected = np.corrcoef(fit.scores.sel(component="b_1")[:70], marker[:70])[0, 1] ** 2
    assert table.loc["b_1", "r2"] == pytest.approx(expected)
    for ax in (pj.plots.scores(fit, "a_1", "b_1"), pj.plots.scores_against(fit, "b_1", marker)):
        assert len(ax.collections[0].get_offsets()) == 70
        assert ax.get_title("left") == "130 subjects without data left out"
    ax = pj.plots.scores_by_group(fit, "b_1", marker > -9)
    assert ax.get_yticklabels()[0].get_text() == "True (70)"


def test_a_level_whose_subjects_all_lack_the_score_has_a_note(data):
    fit = fitted(data.blocks | {"b": data.blocks["b"][:100]})
    site = pd.Series(["x", "y"] * 50 + ["z"] * 100, data.blocks["a"].index, name="site")
    with pytest.warns(pj.DataWarning, match="no subject with a score"):
        table = pj.associate(fit, site, components=["b_1"])
    assert table.set_index("level")["p"].notna().to_dict() == {"y": True, "z": False}


@pytest.mark.parametrize("common", [2, 5])
def test_few_subjects_in_common_show_no_sharing(data, common):
    blocks = {"a": data.blocks["a"][: 100 + common], "b": data.blocks["b"][100:]}
    with pytest.warns(pj.DataWarning, match=f"{common} subjects in common"):
        assert "in common" in repr(fitted(blocks))
    with pytest.warns(pj.DataWarning, match="says nothing here"):
        assert pj.select_ranks(blocks, permutations=19).joint_rank == 0


@pytest.mark.parametrize("seed", range(3))
def test_independent_blocks_with_a_modest_overlap_get_no_joint_rank(seed):
    data = pj.simulate(200, [12, 10], joint_rank=0, individual_ranks=2, random_seed=seed)
    a, b = data.blocks.values()
    assert pj.select_ranks([a[:112], b[100:]], permutations=19).joint_rank == 0


def test_a_third_block_links_a_joint_group_but_not_a_partial_one():
    data = pj.simulate(
        200, dict.fromkeys("abc", 8), joint_rank=1, individual_ranks=1, random_seed=0
    )
    blocks = data.blocks | {"a": data.blocks["a"][:100], "b": data.blocks["b"][100:]}
    fitted(blocks)
    with pytest.warns(pj.DataWarning, match="0 subjects in common.*'a\\+b'"):
        fitted(blocks, partial_ranks={("a", "b"): 1})


@pytest.mark.parametrize("factor", [15, 100])
def test_the_subject_who_makes_a_component_is_named(data, factor):
    a = data.blocks["a"].copy()
    a.iloc[17] *= factor
    with pytest.warns(pj.DataWarning, match="Subject 's18' alone makes most of 'a_1'"):
        fitted(data.blocks | {"a": a})
