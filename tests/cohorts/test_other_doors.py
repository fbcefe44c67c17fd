"""People, sites and families through Dask, `select_ranks` and scikit-learn."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, cross_val_score

import pmjive as pj
from pmjive.model import refusals
from tests.support import ROOT

RANKS = {"joint_rank": 1, "individual_ranks": 1}


def test_dask_arrays_with_people_give_the_fit_in_memory(study, study_fit):
    lazy = {name: da.from_array(x.to_numpy(), (50, -1)) for name, x in study.blocks.items()}
    design = {name: x.to_numpy() for name, x in study.design.items()}
    fit = pj.ProJIVE(lazy, **design).fit()
    np.testing.assert_allclose(fit.scores, study_fit.scores, atol=1e-8)
    np.testing.assert_allclose(fit.transform(lazy, **design)["estimate"], fit.scores, atol=1e-8)


@pytest.mark.filterwarnings("ignore:The data are read in passes")
@pytest.mark.parametrize("family", ["gaussian", pytest.param("poisson", marks=pytest.mark.slow)])
def test_sites_are_fitted_and_met_anew_in_passes(family, monkeypatch):
    options = {"sites": 4, "family": {"block1": family}}
    data = pj.simulate(400, [8, 6], **RANKS, **options, joint_share=0.5, random_seed=0)
    arrays, site = [x.to_numpy() for x in data.blocks.values()], data.design["site"].to_numpy()

    def answers(blocks):
        fit = pj.ProJIVE(blocks, **RANKS, site=site, family=options["family"]).fit(tol=1e-4)
        elsewhere = fit.predict(blocks, "block2", site=site + " again")
        return fit.elbo, np.asarray(fit.scores), np.asarray(elsewhere.to_dataarray())

    held = answers(arrays)
    monkeypatch.setattr("pmjive.data.subjects.cohort._CHUNK_CELLS", 2000)
    monkeypatch.setattr("pmjive.engine.data.HELD_CELLS", 100)
    monkeypatch.setattr("pmjive.solvers.variational.inputs.SAMPLE_CELLS", 100)
    monkeypatch.setattr("pmjive.solvers.variational.inputs.SAMPLE_ROWS", 300)
    streamed = answers([da.from_array(x, (150, -1)) for x in arrays])
    for ours, theirs, tolerance in zip(streamed, held, (1.0, 0.05, 0.05), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"visits": 3},
        {"sites": 5},
        {"family": {"block1": "poisson"}},
        {"visits": 3, "sites": 3, "family": {"block1": "bernoulli"}},
    ],
    ids=str,
)
def test_select_ranks_finds_the_planted_ranks(options):
    planted = {"joint_rank": 1, "individual_ranks": [1, 2], "individual_share": 0.4}
    data = pj.simulate(500, [20, 15], **planted, **options, random_seed=0)
    given = data.design | {"family": options.get("family", "gaussian")}
    selection = pj.select_ranks(data.blocks, **given)
    assert selection.ranks == data.ranks
    assert selection.evidence["kept"].any()
    assert "joint rank 1" in repr(selection)
    for argument in ({"method": "bic"}, {"total_ranks": 2}):
        with pytest.raises(ValueError, match=f"{next(iter(argument))}.*Leave those arguments out"):
            pj.select_ranks(data.blocks, **given, **argument)


def test_select_ranks_keeps_to_its_caps_and_shares_in_part_only_on_request():
    ranks = {"joint_rank": 0, "individual_ranks": 2, "partial_ranks": {("a", "b"): 1}}
    data = pj.simulate(
        300, dict.fromkeys("abc", 30), **ranks, individual_share=0.5, sites=3, random_seed=0
    )
    assert pj.select_ranks(data.blocks, partial=True, **data.design).ranks == data.ranks
    with pytest.warns(pj.RankWarning, match="'a\\+b' share components.*partial=True"):
        whole = pj.select_ranks(data.blocks, **data.design)
    assert whole.individual_ranks == {"a": 3, "b": 3, "c": 2}
    with pytest.warns(pj.RankWarning, match="met its cap"):
        capped = pj.select_ranks(data.blocks, partial=True, max_rank=1, **data.design)
    assert capped.totals["chosen"].max() == 1


def test_the_transformer_takes_a_design_and_an_outcome_from_its_table(study):
    age = pd.Series(np.sin(np.arange(180)), study.blocks["a"].index, name="age")
    table = pd.concat([*study.blocks.values(), pd.DataFrame(study.design), age], axis=1)
    outcome = pd.Series(np.where(study.scores[:, 0] > 0, "high", "low"), table.index)
    columns = {name: list(x) for name, x in study.blocks.items()}
    names = {name: name for name in study.design}
    step = pj.ProJIVETransformer(columns, covariates=["age"], **names, outcome=True).fit(
        table, outcome
    )
    design = study.design | {"covariates": age}
    fit = pj.ProJIVE(study.blocks, **RANKS, **design, outcome=outcome).fit()
    np.testing.assert_allclose(step.transform(table), fit.scores, atol=1e-8)
    expected = fit.predict_outcome(study.blocks, **design)["probability"]
    np.testing.assert_allclose(step.predict_proba(table), expected, atol=1e-8)
    assert (step.predict(table) == outcome).mean() > 0.8
    assert not hasattr(pj.ProJIVETransformer(columns), "predict")

    def held_out(**arguments):
        step = pj.ProJIVETransformer(columns, noise="pooled", **arguments)
        return cross_val_score(step, table, groups=table["person"], cv=GroupKFold(2)).mean()

    assert held_out(**names) > held_out(site="site")


def test_the_transformer_reads_an_array_by_position(study):
    codes = pd.factorize(study.design["person"])[0]
    array = np.column_stack([*study.blocks.values(), codes])
    step = pj.ProJIVETransformer({"a": slice(8), "b": slice(8, 18)}, person=18, outcome=True)
    outcome = study.scores.values[:, 0]
    fit = pj.ProJIVE(study.blocks, **RANKS, person=codes, outcome=outcome).fit()
    expected = fit.predict_outcome(study.blocks, person=codes)["estimate"]
    np.testing.assert_allclose(step.fit(array, outcome).predict(array), expected, atol=1e-8)
    with pytest.raises(ValueError, match="requires y"):
        step.fit(array)


def test_the_manual_has_the_table_of_refusals():
    assert refusals.table() in (ROOT / "docs" / "troubleshooting.md").read_text()
