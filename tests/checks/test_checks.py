import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pmjive as pj
from tests import support


@pytest.mark.slow
@pytest.mark.parametrize(("misfit", "statistic"), support.MISFITS.items())
def test_each_planted_misfit_is_flagged_by_its_own_statistic(misfit, statistic):
    check = support.misfitting_model(misfit, seed=0).fit("em").predictive_check(replicates=50)
    flagged = check.table[check.table["flagged"]]
    assert (statistic, "a & b" if "joint" in misfit else "a") in zip(
        flagged["statistic"], flagged["blocks"], strict=True
    )
    assert not check.ok
    advice = {
        "shared": "joint_rank",
        "leftover": "individual rank",
        "unequal": "noise='diagonal'",
        "skewness": "logarithm",
        "heavy": "family='t'",
        "outlier": "above all",
    }
    assert advice[statistic.split("_")[0]] in " ".join(check.findings)
    assert "misfit" in repr(check)


def test_a_misfit_in_several_blocks_is_one_finding(truth):
    check = (
        pj.ProJIVE(truth.blocks, joint_rank=2, individual_ranks=0)
        .fit("em")
        .predictive_check(replicates=50)
    )
    (finding,) = [x for x in check.findings if "individual rank" in x]
    rows = check.table.query("statistic == 'leftover_eigenvalue'").sort_values("size")[::-1]
    assert ", ".join(f"{x.blocks!r} ({x.amount})" for x in rows.itertuples()) in finding
    assert finding.startswith("Could change conclusions")
    left_out = truth.loadings["c"].sel(component="c_1") ** 2
    share = float(left_out.sum()) / truth.blocks["c"].var().sum()
    assert 0.3 * share < rows.set_index("blocks").loc["c", "size"] < share


@pytest.mark.slow
def test_a_correct_model_passes_and_the_posterior_is_not_refitted(posterior, monkeypatch):
    monkeypatch.delattr("pmjive.checks.replicate.maximise")
    check = posterior.predictive_check(replicates=100)
    assert check.ok
    assert check.findings == []
    assert check.replicated.shape == check.observed.shape == (11, 100)
    assert "No misfit found" in check._repr_html_()


def test_replicates_have_the_datas_holes_and_units_and_serve_your_statistics(holey):
    blocks = holey.blocks | {"a": np.exp(holey.blocks["a"]) * 100}
    fit = pj.ProJIVE(blocks, **holey.ranks, scale=True).fit("em")
    statistics = {
        "lowest": lambda x: x["a"].min().min(),
        "holes": lambda x: x["b"].isna().sum().sum(),
    }
    check = fit.predictive_check(replicates=40, statistics=statistics, keep_replicates=True)
    kept = check.replicates["a"]
    assert (
        kept.isnull().values == blocks["a"].reindex(kept["subject"].values).isna().to_numpy()
    ).all()
    assert kept.mean() == pytest.approx(blocks["a"].mean(axis=None), rel=0.1)
    rows = check.table.set_index("statistic")
    assert rows.loc["lowest", "observed"] == pytest.approx(blocks["a"].min().min())
    assert rows.loc["lowest", "replicated"] == pytest.approx(
        kept.min(("subject", "feature")).mean()
    )
    assert rows.loc["lowest", "p"] == pytest.approx(2 / 41)
    assert rows.loc["holes", "p"] == 1
    with pytest.raises(ValueError, match="'means' must return one finite number"):
        fit.predictive_check(statistics={"means": lambda x: x["a"].mean()})


@pytest.mark.slow
def test_memory_does_not_grow_with_replicates_times_the_data(posterior):
    def peak(replicates):
        tracemalloc.start()
        posterior.predictive_check(replicates=replicates)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    one_copy = 150 * 13 * 8
    peak(40)
    assert peak(140) - peak(40) < 100 * one_copy / 2


@pytest.mark.slow
def test_one_seed_gives_one_answer_serial_or_parallel(pair):
    fit = pj.ProJIVE(pair, joint_rank=1, individual_ranks=0).fit("em")
    first, second = (fit.predictive_check(replicates=40, random_seed=3, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(first.table, second.table)
    xr.testing.assert_allclose(
        *(fit.bootstrap(replicates=20, n_jobs=n).loadings["a"] for n in (1, 2))
    )


@pytest.mark.slow
def test_bootstrap_intervals_are_about_as_wide_as_the_posteriors(small, posterior):
    fit = pj.ProJIVE(small.blocks, **small.ranks).fit("em")
    found, credible = fit.bootstrap(replicates=100), posterior.intervals()
    lower, upper = found.loadings["a"]
    assert ((lower < fit.loadings["a"]) & (fit.loadings["a"] < upper)).all()
    for ours, theirs in (
        (found.loadings["a"], credible.loadings["a"]),
        (found.variance_explained, credible.variance_explained),
    ):
        assert ours.diff("bound").mean() / theirs.diff("bound").mean() == pytest.approx(1, abs=0.25)
