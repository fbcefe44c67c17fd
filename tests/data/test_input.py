"""Blocks as users have them."""

import logging

import anndata
import mudata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import pmjive as pj


def fitted(blocks, **options):
    return pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1, **options).fit("em")


CONTAINERS = {
    "array": lambda x: x.to_numpy(),
    "fortran array": lambda x: np.asfortranarray(x),
    "nested lists": lambda x: x.to_numpy().tolist(),
    "masked array": lambda x: np.ma.masked_invalid(x.to_numpy()),
    "DataArray": xr.DataArray,
    "DataArray with subjects last": lambda x: xr.DataArray(x).T,
    "AnnData": anndata.AnnData,
    "sparse AnnData": lambda x: anndata.AnnData(sparse.csr_matrix(x), obs=x[[]], var=x.T[[]]),
    "csr matrix": sparse.csr_matrix,
    "coo array": sparse.coo_array,
    "sparse frame": lambda x: x.astype(pd.SparseDtype(float, 0)),
    "sparse frame of NaN": lambda x: x.astype(pd.SparseDtype(float)),
    "int8": lambda x: x.astype("int8"),
    "float32": lambda x: x.astype("float32"),
    "nullable integer": lambda x: x.astype("Int64"),
    "nullable float": lambda x: x.astype("Float32"),
    "object": lambda x: x.astype(object),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_every_container_gives_the_same_fit(pair, kind):
    whole = {name: (3 * block).round() for name, block in pair.items()}
    found = fitted({name: CONTAINERS[kind](block) for name, block in whole.items()})
    np.testing.assert_allclose(found.scores, fitted(whole).scores, atol=1e-4)


def test_booleans_and_their_missing_values_are_numbers(pair):
    flags = (pair["a"] > 0).astype("boolean")
    assert fitted(pair | {"a": pair["a"] > 0}).bic == fitted(pair | {"a": flags.astype(float)}).bic
    flags.iloc[0, 0] = pd.NA
    fit = fitted(pair | {"a": flags})
    assert fit.availability[0, 0] == 0.75
    assert fit.bic == fitted(pair | {"a": flags.astype(float)}).bic


def test_a_mudata_is_its_modalities(pair):
    pair["b"] = pair["b"][5:]
    found = fitted(mudata.MuData({name: anndata.AnnData(block) for name, block in pair.items()}))
    xr.testing.assert_allclose(found.scores, fitted(pair).scores)


def test_a_list_names_its_blocks_in_order(pair):
    fit = fitted(list(pair.values()))
    assert fit.blocks == ("block1", "block2")
    assert fit.transform([None, pair["b"]])["sd"].sel(component="block1_1").min() == pytest.approx(
        1
    )


def test_blocks_are_joined_by_label_into_the_union(pair, caplog):
    blocks = {"a": pair["a"][:35], "b": pair["b"][3:][::-1]}
    with caplog.at_level(logging.INFO, "pmjive"):
        fit = fitted(blocks)
    assert "Block 'b' is absent for 3 subjects: 's1', 's2', 's3'" in caplog.text
    assert fit.availability.sum("subject").values.tolist() == [35, 37]
    padded = fitted(
        {name: x.reindex(fit.scores["subject"].values).to_numpy() for name, x in blocks.items()}
    )
    np.testing.assert_allclose(fit.scores, padded.scores, atol=1e-6)


def test_repeated_features_integer_labels_and_odd_block_names_work(pair):
    names = ["CD4/CD8", "joint", "chain", "größe 脳 " + "x" * 300]
    noise = np.random.default_rng(0).standard_normal((4, 40, 5))
    blocks = {
        name: pd.DataFrame(pair["b"].to_numpy() + extra, np.arange(40) * 7, [5, 4, 3, 2, 1])
        for name, extra in zip(names, noise, strict=True)
    }
    fit = fitted(blocks)
    assert fit.blocks == tuple(names)
    assert fit.scores.indexes["component"].is_unique
    assert fit.scores.sel(subject=14)["group"].values.tolist()[:3] == [
        "joint",
        "CD4/CD8",
        "joint (individual)",
    ]
    assert fit.loadings["joint"]["feature"].values.tolist() == [5, 4, 3, 2, 1]
    assert max(map(len, repr(fit).splitlines())) < 120
    assert "scores_chain" in fit.to_arviz()["posterior"]


@pytest.mark.parametrize("scale", [False, True])
def test_empty_and_constant_features_are_set_aside_but_predicted(pair, scale):
    blocks = pair | {"a": pair["a"].assign(void=np.nan, fixed=1e9 + 0.1)}
    with pytest.warns(pj.DataWarning, match=r"'void' \(empty\); 'fixed' \(constant\)"):
        fit = fitted(blocks, scale=scale)
    assert fit.log_likelihood == pytest.approx(fitted(pair, scale=scale).log_likelihood)
    assert fit.loadings["a"].sizes["feature"] == 4
    found = fit.predict(pair, target="a")
    np.testing.assert_allclose(found["estimate"].sel(feature="fixed"), 1e9 + 0.1, rtol=1e-15)
    assert (found["sd"].sel(feature="fixed") == 0).all()
    assert found["estimate"].sel(feature="void").isnull().all()
    assert list(fit.impute()["a"].columns) == list(blocks["a"].columns)
    xr.testing.assert_allclose(fit.transform(pair)["estimate"], fit.scores)


def test_empty_rows_are_set_aside_but_predicted(pair):
    blocks = {name: block.reindex([*block.index, "nobody"]) for name, block in pair.items()}
    with pytest.warns(pj.DataWarning, match="1 subject with no data in any block: 'nobody'"):
        fit = fitted(blocks)
    assert fit.bic == pytest.approx(fitted(pair).bic)
    np.testing.assert_allclose(fit.scores_sd.sel(subject="nobody"), 1)
    np.testing.assert_allclose(fit.impute()["a"].loc["nobody"], pair["a"].mean())
    pair["a"].loc["s4"] = np.nan
    with pytest.warns(pj.DataWarning, match="'a' has 1 empty row, set aside: 's4'"):
        assert fitted(pair).n_subjects == 40


def numbered(x):
    return x.set_axis(np.arange(len(x)) + 100)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda a, b: (a, b.rename(index={"s2": "s1"})),
            "'b' has duplicate subject labels: 's1'; keep one",
        ),
        (
            lambda a, b: (a, b.rename(columns={"b_x2": "b_x1"})),
            "'b' has duplicate feature labels: 'b_x1'; rename",
        ),
        (lambda a, b: (a, b.rename(index={"s2": np.nan})), "'b' has 1 subject without a label"),
        (lambda a, b: (a, b.assign(site=["x", "y"] * 20)), "'b' has text.*'site'.*covariates="),
        (lambda a, b: (a, b.assign(site=pd.Categorical([1, 2] * 20))), "'site'.*categories"),
        (lambda a, b: (a, b.assign(day=pd.Timestamp("2020-01-01"))), "'day'.*dates"),
        (lambda a, b: (a, b.astype(str)), "numbers stored as text"),
        (lambda a, b: (a, b.to_numpy() * 1j), "complex"),
        (
            lambda a, b: (a, b.reset_index()),
            "'subject' looks like the subjects' labels: use set_index",
        ),
        (
            lambda a, b: (a, b.replace(b.iloc[2, 1], -np.inf)),
            "'b' has an infinite value at subject 's3', feature 'b_x2'",
        ),
        (lambda a, b: (a, b * 1e200), "'b' has values too large"),
        (lambda a, b: (a, b * 0), "'b' has no feature that varies"),
        (lambda a, b: (a, b[:0]), r"'b' has shape \(0, 5\)"),
        (lambda a, b: (a, b.to_numpy()[None]), "two dimensions"),
        (lambda a, b: (a[:20], b[20:]), "'b' has no subject in common with 'a'.*'s21'"),
        (
            lambda a, b: (
                a.to_numpy() * np.repeat([[1], [np.nan]], 20, 0),
                b.to_numpy() * np.repeat([[np.nan], [1]], 20, 0),
            ),
            "no subject in common",
        ),
        (
            lambda a, b: (numbered(a), numbered(b).rename(index=str)),
            "no subject in common.*differ only in type",
        ),
        (lambda a, b: (a, b.rename(index=str.upper)), "no subject in common.*differ only in case"),
        (
            lambda a, b: (a, b.rename(index="{} ".format)),
            "no subject in common.*differ only in spaces",
        ),
        (lambda a, b: (a, b.T), "'b' looks transposed"),
        (lambda a, b: (a.T, b), "'a' looks transposed"),
        (lambda a, b: (a.to_numpy(), b.to_numpy().T), "'b' looks transposed"),
        (lambda a, b: (a.to_numpy(), b.to_numpy()[1:]), "40 rows and block 'b' has 39"),
    ],
)
def test_unusable_blocks_get_an_error_with_the_block_the_label_and_the_fix(pair, change, message):
    with pytest.raises(ValueError, match=message):
        fitted(dict(zip("ab", change(*pair.values()), strict=True)))


def test_an_array_cannot_join_blocks_whose_orders_differ(pair):
    with pytest.raises(ValueError, match="'c' has no subject labels"):
        fitted({"a": pair["a"], "b": pair["b"][::-1], "c": pair["a"].to_numpy()})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda a, b: (a, b.rename(index={"s1": "S1", "s2": "s2 "})),
            "2 subject labels that nearly match.*case",
        ),
        (
            lambda a, b: (a, b.assign(RID=np.random.default_rng(0).permutation(70)[:40])),
            "identifier: 'RID'",
        ),
        (lambda a, b: (a, b.assign(x=np.arange(40))), "identifier: 'x'"),
        (
            lambda a, b: (a, b.assign(volume=1e5 * a["a_x1"])),
            "very different scales.*'volume'.*scale=True",
        ),
        (lambda a, b: (a, b.rename(index={"s40": "Total"})), "ends in the row 'Total'"),
        (lambda a, b: (a, b.rename(columns={"b_x2": "b_x1.1"})), "renames a repeated column"),
        (
            lambda a, b: (a, b.replace(b.iloc[2, 1], -99)),
            "holds -99, far from the other values, in 'b_x2'",
        ),
        (lambda a, b: (a.reset_index(drop=True), b[3:].reset_index(drop=True)), "only row numbers"),
    ],
)
def test_doubtful_blocks_get_a_warning(pair, change, message):
    blocks = dict(zip("ab", change(*pair.values()), strict=True))
    with pytest.warns(pj.DataWarning, match=message):
        pj.ProJIVE(blocks, joint_rank=1, individual_ranks=1)


@pytest.mark.parametrize("options", [{"scale": True}, {"noise": "diagonal"}], ids=str)
def test_different_scales_are_no_cause_for_warning_once_the_model_allows_them(pair, options):
    pair["b"]["b_x1"] *= 1e6
    assert "40 subjects" in repr(pj.ProJIVE(pair, joint_rank=1, individual_ranks=1, **options))
