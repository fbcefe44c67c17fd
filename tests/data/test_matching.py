"""One rule says who is who, at every door."""

import anndata
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmjive as pj
from tests.support import fitted


@pytest.fixture(scope="module")
def data():
    return pj.simulate(60, {"a": 6, "b": 5}, joint_rank=1, individual_ranks=1, random_seed=0)


@pytest.fixture(scope="module")
def marker(data):
    return data.scores[:, 0].to_series().rename("marker")


@pytest.fixture(scope="module")
def array_fit(data):
    return fitted({name: block.to_numpy() for name, block in data.blocks.items()})


@pytest.fixture(scope="module")
def expected(data, marker):
    return pj.associate(fitted(data.blocks), marker)["r2"]


def test_after_arrays_any_leftover_index_is_ignored(array_fit, marker, expected, tmp_path):
    array_fit.save(tmp_path / "fit.nc")
    for fit in (array_fit, pj.load(tmp_path / "fit.nc")):
        for index in (marker.index, np.arange(60) * 2, np.arange(60) + 1, [7] * 60):
            np.testing.assert_allclose(pj.associate(fit, marker.set_axis(index))["r2"], expected)


def test_after_arrays_a_shuffled_index_goes_by_position_and_says_so(array_fit, marker, expected):
    shuffled = marker.set_axis(np.random.default_rng(0).permutation(60))
    with pytest.warns(pj.DataWarning, match="by position.*sort_index"):
        np.testing.assert_allclose(pj.associate(array_fit, shuffled)["r2"], expected)
    with pytest.warns(pj.DataWarning, match="by position"):
        ax = pj.plots.scores_against(array_fit, "joint_1", shuffled)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], marker)


def test_after_arrays_fewer_rows_are_positions_or_are_refused(array_fit, marker):
    with pytest.warns(pj.DataWarning, match="read as positions"):
        assert pj.associate(array_fit, marker.reset_index(drop=True)[10:])["n"][0] == 50
    with pytest.raises(ValueError, match=r"50 rows for 60 subjects.*by position"):
        pj.associate(array_fit, marker[10:])


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.permutations(range(60)))
def test_labels_decide_where_both_sides_have_them(data, marker, expected, order):
    numbered = {name: block.reset_index(drop=True) for name, block in data.blocks.items()}
    fit = fitted(numbered | {"b": numbered["b"].iloc[order]})
    found = pj.associate(fit, marker.reset_index(drop=True).iloc[order])
    np.testing.assert_allclose(found["r2"], expected, atol=1e-6)


def at_each_door(data, ours, theirs):
    a, b = (block.set_axis(ours) for block in data.blocks.values())
    other = pd.DataFrame({"x": np.linspace(0, 1, 60)}, theirs)
    fit = fitted({"a": a, "b": b})
    return {
        "blocks": lambda: fitted({"a": a, "b": b.set_axis(theirs)}),
        "new subjects": lambda: fit.transform({"a": a, "b": b.set_axis(theirs)}),
        "associate": lambda: pj.associate(fit, other),
        "plot": lambda: pj.plots.scores(fit, "joint_1", "a_1", color=other["x"]),
        "covariates": lambda: fitted({"a": a, "b": b}, covariates=other),
    }


@pytest.mark.parametrize("door", ["blocks", "new subjects", "associate", "plot", "covariates"])
@pytest.mark.parametrize(
    ("ours", "theirs"), [("s-007", "s-7"), ("P3-2", "P3.2"), ("X12a", "12A"), ("\uff211", "A1")]
)
def test_labels_that_differ_only_in_form_are_named_at_every_door(data, door, ours, theirs):
    common = [f"id{i}" for i in range(59)]
    call = at_each_door(data, [ours, *common], [theirs, *common])[door]
    said = pytest.raises(ValueError) if door == "covariates" else pytest.warns(pj.DataWarning)  # noqa: PT011
    with said as caught:
        call()
    message = str(caught.value if door == "covariates" else caught[0].message)
    assert f"{ours!r} and {theirs!r} differ only in form" in message


@pytest.mark.parametrize(("ours", "theirs"), [("P3-2", "P32"), ("A+", "A-"), ("x1", "y1")])
def test_labels_that_really_differ_pass_in_silence(data, ours, theirs):
    common = [f"id{i}" for i in range(59)]
    assert at_each_door(data, [ours, *common], [theirs, *common])["blocks"]().n_subjects == 61


@pytest.mark.parametrize("door", ["blocks", "new subjects", "associate", "plot"])
@pytest.mark.parametrize(
    "real", [pd.Index(range(1, 61)), pd.Index(range(59, -1, -1), name="rid"), np.arange(60) * 2]
)
def test_row_numbers_that_meet_real_labels_are_doubted(data, door, real):
    with pytest.warns(pj.DataWarning, match="only row numbers"):
        at_each_door(data, real, pd.RangeIndex(60))[door]()


def test_unnamed_anndata_of_unequal_length_is_doubted(data):
    a, b = (x.to_numpy() for x in data.blocks.values())
    with pytest.warns(pj.DataWarning, match="different numbers of rows"):
        fitted([anndata.AnnData(a), anndata.AnnData(b[5:])])


def test_a_multiindex_keeps_its_level_names_through_a_file(data, tmp_path):
    index = pd.MultiIndex.from_product([range(30), ["x", "y"]], names=["person", "visit"])
    blocks = {name: block.set_axis(index) for name, block in data.blocks.items()}
    fitted(blocks | {"b": blocks["b"][3:]}).save(tmp_path / "fit.nc")
    pd.testing.assert_index_equal(pj.load(tmp_path / "fit.nc").impute()["b"].index, index)
    unnamed = blocks["b"].swaplevel().rename_axis([None, None])
    with pytest.raises(ValueError, match="reorder_levels"):
        fitted(blocks | {"b": unnamed})


def test_every_function_takes_back_the_labels_that_a_result_hands_out(data, marker):
    fit = fitted(data.blocks)
    component, block = fit.scores["component"][0], fit.variance_explained["block"][0]
    pd.testing.assert_frame_equal(pj.top_loadings(fit, component), pj.top_loadings(fit, "joint_1"))
    assert pj.associate(fit, fit.scores[:, 0], components=component)["r2"][0] == pytest.approx(1)
    assert len(pj.associate(fit, marker, components=fit.scores["component"][1:])) == 2
    assert fit.loadings[block].identical(fit.loadings["a"])
    assert fit.decompose(block).identical(fit.decompose("a"))
    guess = fit.predict(data.blocks, block)["estimate"]
    one = fit.transform({"a": guess.isel(subject=3)})["estimate"]
    np.testing.assert_allclose(one, fit.transform({"a": guess})["estimate"].sel(subject=["s4"]))
    assert (
        pj.plots.scores(fit, component, component, color=fit.scores[:, 1]).get_xlabel() == "joint_1"
    )
    assert pj.plots.top_loadings(fit, component).get_title() == "joint_1"
    assert len(pj.plots.decomposition(fit, block)) == 4
