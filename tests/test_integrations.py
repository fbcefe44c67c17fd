import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import pmjive as pj


@pytest.fixture
def table(holey):
    return pd.concat(holey.blocks.values(), axis=1, sort=False)


def test_the_transformer_gives_the_fits_scores_by_name_or_position(holey, table):
    expected = pj.ProJIVE(holey.blocks, **holey.ranks).fit("em").scores
    named = pj.ProJIVETransformer({k: list(x) for k, x in holey.blocks.items()}, **holey.ranks)
    found = named.set_output(transform="pandas").fit_transform(table)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert list(found.columns) == list(expected["component"].values)
    assert found.index.equals(table.index)
    placed = pj.ProJIVETransformer({"a": slice(0, 7), "b": list(range(7, 16))}, **holey.ranks)
    np.testing.assert_allclose(placed.fit_transform(table.to_numpy()), expected, atol=1e-8)
    with pytest.raises(ValueError, match="which X lacks"):
        named.fit(table.to_numpy())


def test_the_transformer_serves_a_pipeline_and_a_grid_search(holey, table):
    step = pj.ProJIVETransformer({"a": slice(0, 7), "b": slice(7, 16)}, individual_ranks=1)
    pipeline = make_pipeline(step, LinearRegression())
    assert cross_val_score(pipeline, table, holey.scores[:, 0].values, cv=3).mean() > 0.5
    search = GridSearchCV(step, {"joint_rank": [0, 1]}, cv=3).fit(table)
    assert search.best_params_ == {"joint_rank": 1}


def test_scores_and_loadings_go_into_a_mudata_by_name(holey, holey_fit):
    mdata = mudata.MuData({k: anndata.AnnData(holey.blocks[k].iloc[::-1, ::-1]) for k in "ba"})
    pj.annotate_mudata(mdata, holey_fit)
    np.testing.assert_array_equal(
        mdata.obsm["X_projive"][mdata.obs_names == "s7"][0], holey_fit.scores.sel(subject="s7")
    )
    expected = [*holey_fit.loadings["a"].sel(feature="a_x2").values, 0, 0]
    np.testing.assert_array_equal(
        mdata.varm["projive_loadings"][mdata.var_names == "a_x2"][0], expected
    )
    np.testing.assert_array_equal(mdata.mod["a"].varm["projive_loadings"][-2], expected)
    assert list(mdata.uns["projive"]["groups"]) == ["joint", "a", "b", "b"]
    with pytest.raises(ValueError, match="no modality 'b'"):
        pj.annotate_mudata(mudata.MuData({"a": mdata.mod["a"]}), holey_fit)
