import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmjive as pj
from tests import support


def test_transform_of_the_training_data_is_the_scores(holey_fit, holey):
    found = holey_fit.transform(holey.blocks)
    xr.testing.assert_allclose(found["estimate"], holey_fit.scores, rtol=1e-12)
    xr.testing.assert_allclose(found["sd"], holey_fit.scores_sd, rtol=1e-12)


@pytest.mark.parametrize("form", ["frame", "series", "array"])
def test_one_subject_alone_equals_the_same_subject_in_a_batch(holey_fit, holey, form):
    subject = holey.blocks["b"].index[5]
    pick = {
        "frame": lambda x: x.loc[[subject]],
        "series": lambda x: x.loc[subject],
        "array": lambda x: x.loc[subject].to_numpy(),
    }[form]
    alone = holey_fit.transform({name: pick(block) for name, block in holey.blocks.items()})
    np.testing.assert_allclose(alone["estimate"][0], holey_fit.scores.sel(subject=subject))
    np.testing.assert_allclose(alone["sd"][0], holey_fit.scores_sd.sel(subject=subject))


def test_less_data_widens_the_scores(fit, truth):
    fewer = [truth.blocks, {"a": truth.blocks["a"]}, {"a": truth.blocks["a"].assign(a_x1=np.nan)}]
    full, one, holed = (fit.transform(blocks)["sd"][0] for blocks in fewer)
    assert (full < one).all()
    assert (one[:4] < holed[:4]).all()
    assert one.sel(component="c_1") == pytest.approx(1)


@pytest.mark.slow
def test_predictions_are_the_dense_conditional_in_the_users_units(holey):
    blocks = {"a": holey.blocks["a"] * 50 + 7, "b": holey.blocks["b"] * np.arange(1, 10) - 3}
    fit = pj.ProJIVE(blocks, **holey.ranks, scale=True).fit("em")
    found = fit.predict(blocks, target="b")  # the target's own values must not be used
    values = support.preprocessed(blocks, found["subject"].values, scale=True)
    mean, spread = np.concatenate(list(fit.mean.values())), blocks["b"].std().to_numpy()
    imputed = fit.impute()["b"]
    for i, row in enumerate(values - mean):
        _, (filled, _) = support.dense_conditional(row, *support.stacked(fit))
        np.testing.assert_allclose(
            imputed.iloc[i], (filled + mean)[7:] * spread + blocks["b"].mean()
        )
        row[7:] = np.nan
        _, (estimate, sd) = support.dense_conditional(row, *support.stacked(fit))
        np.testing.assert_allclose(
            found["estimate"][i], (estimate + mean)[7:] * spread + blocks["b"].mean()
        )
        np.testing.assert_allclose(found["sd"][i], sd[7:] * spread)


def test_impute_keeps_observed_cells_exactly_and_fills_the_rest(holey_fit, holey):
    for name, filled in holey_fit.impute().items():
        block = holey.blocks[name]
        assert len(filled) == 120
        assert filled.notna().all(axis=None)
        pd.testing.assert_frame_equal(
            filled.loc[block.index].where(block.notna()), block, check_exact=True
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_imputation_is_nearly_as_good_as_the_truth_and_intervals_cover(seed):
    data = pj.simulate(
        1000, [20, 20], joint_rank=2, individual_ranks=2, missing_cells=0.2, random_seed=seed
    )
    fit = pj.ProJIVE(data.blocks, **data.ranks).fit("em")
    values, complete = support.joined(data.blocks), support.joined(data.complete)
    best = np.array(
        [support.dense_conditional(row, *support.stacked(data))[1][0] for row in values]
    )
    errors = [
        np.sqrt(np.mean((x - complete)[np.isnan(values)] ** 2))
        for x in (support.joined(fit.impute()), best)
    ]
    assert errors[0] < 1.02 * errors[1]

    found = fit.predict(data.blocks, target="block2")
    z = np.abs(data.complete["block2"].to_numpy() - found["estimate"].values) / found["sd"].values
    assert 0.88 < np.mean(z[data.blocks["block2"].isna()] < 1.6449) < 0.92


def test_new_subjects_get_their_own_log_likelihood(fit, truth):
    new = {name: block[:5].set_axis(list("vwxyz")) + 1 for name, block in truth.blocks.items()}
    values = support.preprocessed(truth.blocks)[:5] + 1
    values[:, 21:] = np.nan
    found = fit.subject_log_likelihood({"a": new["a"], "b": new["b"]})
    assert list(found["subject"].values) == list("vwxyz")
    np.testing.assert_allclose(found, support.dense_log_likelihoods(values, *support.stacked(fit)))


def test_columns_are_matched_by_name(fit, truth):
    block = truth.blocks["a"]
    expected = fit.transform({"a": block})
    xr.testing.assert_allclose(fit.transform({"a": block.iloc[:, ::-1]}), expected)
    xr.testing.assert_allclose(fit.transform({"a": xr.DataArray(block.iloc[:, ::-1])}), expected)
    with pytest.warns(pj.DataWarning, match="unknown to the fit, and ignored: 'site'"):
        xr.testing.assert_allclose(fit.transform({"a": block.assign(site="north")}), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda fit, a: fit.transform({"a": a.drop(columns="a_x2")}),
            "lacks 1 feature of the fit: 'a_x2'",
        ),
        (lambda fit, a: fit.transform({"a": a.rename(columns=str.upper)}), "differ only in case"),
        (lambda fit, a: fit.transform({"a": a.to_numpy()[:, 1:]}), "8 columns, but had 9"),
        (lambda fit, a: fit.transform({"z": a}), "unknown block 'z'"),
        (lambda fit, a: fit.transform([a]), "an entry, or None, for each"),
        (lambda fit, a: fit.transform({"a": a * np.inf}), "infinite value at subject 's1'"),
        (lambda fit, a: fit.transform({"a": a}, covariates=a), "has no covariates"),
        (lambda fit, a: fit.predict({"a": a}, target="a"), "give any of 'b', 'c'"),
        (lambda fit, a: fit.predict({"a": a}, target="z"), "unknown block 'z'"),
    ],
)
def test_unusable_new_data_is_refused(fit, truth, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit, truth.blocks["a"])
