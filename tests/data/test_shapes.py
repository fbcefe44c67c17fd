"""Blocks of odd shapes, and in other libraries' containers."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest

import pmjive as pj
from tests import support
from tests.support import fitted


@pytest.fixture(scope="module")
def with_score():
    data = pj.simulate(200, {"a": 8, "b": 6}, joint_rank=1, individual_ranks=1, random_seed=0)
    score = data.scores[:, 0].to_series() + np.random.default_rng(0).normal(0, 0.5, 200)
    return data.blocks | {"score": score}


@pytest.mark.parametrize("method", ["em", "map"])
@pytest.mark.parametrize("form", [pd.Series, np.asarray, pd.Series.to_xarray])
def test_one_feature_loads_on_what_other_blocks_identify(with_score, method, form):
    ranks = {"joint_rank": 1, "individual_ranks": {"a": 1, "b": 1, "score": 0}}
    fit = pj.ProJIVE(with_score | {"score": form(with_score["score"])}, **ranks).fit(method)
    assert fit.variance_explained.sel(block="score").sum() == pytest.approx(0.8, abs=0.08)
    assert fit.log_likelihood == pytest.approx(support.dense_fit_likelihoods(fit, with_score).sum())
    assert "Warning" not in repr(fit)


def test_one_feature_has_no_component_of_its_own(with_score):
    with pytest.raises(ValueError, match=r"'score' has 1 feature.*individual rank of 0"):
        fitted(with_score)
    with pytest.raises(ValueError, match="has 1 feature"):
        pj.ProJIVE([with_score["score"]] * 2, joint_rank=1, individual_ranks=0)
    found = pj.select_ranks(with_score, permutations=19)
    assert (found.joint_rank, found.individual_ranks) == (1, {"a": 1, "b": 1, "score": 0})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.T, "transpose every block"),
        (lambda x: x.T.to_numpy(), "transpose every block"),
        (lambda x: x.reset_index().melt("subject"), "long table.*pivot"),
        (lambda x: x.melt(ignore_index=False), "long table.*pivot"),
        (lambda x: x.stack(), "long tables.*pivot"),
    ],
)
def test_the_cause_is_named_when_every_block_has_the_wrong_shape(pair, change, message):
    with pytest.raises(ValueError, match=message):
        fitted({name: change(block) for name, block in pair.items()})


def raw_of(frame):
    data = anndata.AnnData(frame)
    data.raw = data
    return data.raw


def masked(frame):
    return np.ma.masked_equal(frame.fillna(1e20).to_numpy(), 1e20)


def in_polars(frame):
    return pl.DataFrame(
        {name: pl.Series(x.to_numpy(), nan_to_null=True) for name, x in frame.items()}
    )


@pytest.mark.parametrize(
    "container",
    [
        raw_of,
        in_polars,
        lambda x: in_polars(x).lazy(),
        lambda x: list(masked(x)),
        lambda x: da.from_array(masked(x), chunks=(7, 2), asarray=False),
    ],
)
def test_containers_keep_their_holes(pair, container):
    pair["a"].iloc[::7, 0] = np.nan
    fit, expected = fitted(pair | {"a": container(pair["a"])}), fitted(pair)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)
    found = fit.transform(pair | {"a": container(pair["a"])})["estimate"]
    np.testing.assert_allclose(found, expected.scores, atol=1e-4)


def test_polars_columns_are_matched_by_name(pair):
    age = pl.DataFrame({"age": np.linspace(20, 80, 40)})
    fit = fitted({name: in_polars(block) for name, block in pair.items()}, covariates=age)
    assert fit.loadings["a"]["feature"].values.tolist() == list(pair["a"])
    new = {name: in_polars(block.iloc[:, ::-1]) for name, block in pair.items()}
    np.testing.assert_allclose(fit.transform(new, covariates=age)["estimate"], fit.scores)


@pytest.mark.parametrize(
    ("cell", "advice"),
    [("about 13", "number that it stands for"), ("<LOD", "parse_limits"), ("\uff11\uff13", "NFKC")],
)
def test_what_tells_of_a_value_is_not_advised_away_as_missing(pair, cell, advice):
    block = pair["a"].astype(object)
    block.iloc[4, 1] = cell
    with pytest.raises(ValueError, match=advice) as error:
        fitted(pair | {"a": block})
    assert "na_values" not in str(error.value)
