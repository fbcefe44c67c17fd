"""Dask and sparse blocks, data read in passes, and jobs that cannot fit."""

import os
import tracemalloc

import dask.array as da
import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

import pmjive as pj
from pmjive.data.statistics.streamed import Streamed
from tests import support
from tests.cluster import two_workers


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("pmjive.data.subjects.cohort._CHUNK_CELLS", 2000)


@pytest.fixture
def little_room(monkeypatch):
    monkeypatch.setattr("pmjive.data.statistics.gathering.HELD_CELLS", 50)


def cohort(**missing):
    data = pj.simulate(
        400, {"a": 8, "b": 10}, joint_rank=1, individual_ranks=1, random_seed=0, **missing
    )
    rng, subjects = np.random.default_rng(0), data.complete["a"].index
    covariates = pd.DataFrame(
        {"age": rng.normal(50, 5, 400), "sex": rng.choice(["f", "m"], 400)}, subjects
    )
    blocks = {"a": data.blocks["a"] + 1e6, "b": data.blocks["b"][::-1]}
    return blocks, data.ranks | {"covariates": covariates, "scale": True}


def lazily(blocks):
    return {
        name: xr.DataArray(x, dims=("subject", "feature")).chunk(subject=70, feature=6)
        for name, x in blocks.items()
    }


def assert_agree(found, expected):
    assert found.converged
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-10)
    xr.testing.assert_allclose(found.scores.compute(), expected.scores, atol=1e-3)


@pytest.mark.parametrize("method", ["map", "em"])
def test_tall_data_takes_one_pass_and_its_scores_stay_lazy(method):
    blocks, options = cohort(missing_blocks={"b": 0.3})
    reads = []

    def counted(piece):
        reads.append(piece.size)
        return piece

    lazy = lazily(blocks)
    lazy["a"].data = lazy["a"].data.map_blocks(counted, meta=np.empty((0, 0)))
    fit = pj.ProJIVE(lazy, **options).fit(method)
    assert "converged" in repr(fit)
    assert isinstance(fit.scores.data, da.Array)
    assert sum(reads) == blocks["a"].size
    assert_agree(fit, pj.ProJIVE(blocks, **options).fit(method))


@pytest.mark.slow
@pytest.mark.usefixtures("little_room")
@pytest.mark.parametrize(
    ("method", "noise", "missing"),
    [
        ("em", "isotropic", {}),
        ("map", "isotropic", {"missing_blocks": 0.2}),
        ("em", "diagonal", {"missing_cells": 0.1}),
        ("map", "diagonal", {}),
    ],
    ids=str,
)
def test_a_fit_in_passes_equals_the_fit_in_memory(method, noise, missing):
    blocks, options = cohort(**missing)
    model = pj.ProJIVE(lazily(blocks), **options, noise=noise)
    assert isinstance(model._problem.prepared.statistics, Streamed)
    assert_agree(model.fit(method), pj.ProJIVE(blocks, **options, noise=noise).fit(method))


def test_scattered_holes_turn_a_tall_pass_into_many(monkeypatch):
    monkeypatch.setattr("pmjive.data.statistics.gathering.HELD_CELLS", 700)
    kinds = [
        type(pj.ProJIVE(lazily(blocks), **options)._problem.prepared.statistics)
        for blocks, options in (cohort(), cohort(missing_cells=0.2))
    ]
    assert [kind is Streamed for kind in kinds] == [False, True]


@pytest.mark.usefixtures("little_room")
def test_ranks_are_chosen_from_data_in_passes_but_nuts_is_refused():
    data = pj.simulate(300, [60, 50], joint_rank=1, individual_ranks=2, random_seed=0)
    blocks = [sparse.csr_array(x) for x in data.blocks.values()]
    assert pj.select_ranks(blocks).ranks == data.ranks
    with pytest.raises(ValueError, match="read in passes"):
        pj.ProJIVE(blocks, **data.ranks).sample()


def test_zarr_blocks_predict_lazily_and_save_without_their_data(tmp_path):
    blocks, _ = cohort()
    arrays = {name: x.sort_index().to_numpy("float32") for name, x in blocks.items()}
    for name, values in arrays.items():
        da.from_array(values, chunks=90).to_zarr(tmp_path / name)
    stored = {name: da.from_zarr(tmp_path / name) for name in arrays}
    fit, expected = (
        pj.ProJIVE(x, joint_rank=1, individual_ranks=2).fit("em")
        for x in (stored | {"b": arrays["b"]}, arrays)
    )
    predicted = fit.predict(stored, "b")
    assert isinstance(predicted["sd"].data, da.Array)
    xr.testing.assert_allclose(predicted.compute(), expected.predict(arrays, "b"), atol=1e-4)
    fit.save(tmp_path / "fit.nc")
    loaded = pj.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.scores, fit.scores.compute())
    with pytest.raises(ValueError, match="not saved with a fit to Dask"):
        loaded.impute()


def test_an_infinity_in_a_lazy_block_is_named():
    blocks, options = cohort()
    blocks["b"].loc["s333", "b_x2"] = np.inf
    with pytest.raises(
        ValueError, match="'b' has an infinite value at subject 's333', feature 'b_x2'"
    ):
        pj.ProJIVE(lazily(blocks), **options)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40_000, 100), (1500, 1500)], ids=str)
@pytest.mark.filterwarnings("ignore::pmjive.ConvergenceWarning")
def test_sparse_blocks_are_not_densified_whole(shape, monkeypatch):
    monkeypatch.setattr("pmjive.data.subjects.cohort._CHUNK_CELLS", 2**17)
    monkeypatch.setattr("pmjive.data.statistics.gathering.HELD_CELLS", 2**20)
    blocks = [sparse.random_array(shape, density=0.02, format="csr", rng=k) for k in range(2)]
    tracemalloc.start()
    pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0).fit("em", init="ajive", max_iter=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * shape[0] * shape[1]  # one of the two blocks


def test_a_large_block_is_not_copied_and_a_change_to_it_is_noticed(pair, monkeypatch):
    for module in ("reading.tables", "subjects.cohort"):
        monkeypatch.setattr(f"pmjive.data.{module}.COPIED_CELLS", 10)
    arrays = [x.to_numpy(copy=True) for x in pair.values()]
    fit = pj.ProJIVE(arrays, joint_rank=1, individual_ranks=1).fit("em")
    arrays[0] *= 2
    with pytest.raises(RuntimeError, match="has changed since"):
        fit.impute()


def test_a_job_that_cannot_fit_is_refused_before_any_work(model, fit):
    huge = da.zeros((1000, 10**11), chunks=(1000, 10**10))
    with pytest.raises(MemoryError, match=r"would need about [\d,.]+ GB.*Keep fewer features"):
        pj.ProJIVE([huge, huge], joint_rank=1, individual_ranks=1)
    with pytest.raises(MemoryError, match="Lower draws"):
        model.sample(10**9)
    with pytest.raises(MemoryError, match="with its replicates"):
        fit.predictive_check(replicates=10**9, keep_replicates=True)


# Dask leaves sockets and event loops to the garbage collector.
@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore:::distributed",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)
def test_a_cluster_gives_the_same_answers_even_if_a_worker_dies_mid_pass(tmp_path, monkeypatch):
    blocks, options = cohort(missing_blocks={"b": 0.3})
    expected = pj.ProJIVE(blocks, **options).fit("em")
    data = pj.simulate(200, [10, 10], joint_rank=1, individual_ranks=1, random_seed=0)
    ranks, intervals = pj.select_ranks(data.blocks), expected.bootstrap(replicates=20)
    marker = tmp_path / "died"

    def fatal_once(piece, block_id):
        if block_id == (3, 0) and not marker.exists():
            marker.touch()
            os._exit(1)
        return piece

    lazy = lazily(blocks)
    lazy["a"].data = lazy["a"].data.map_blocks(fatal_once, meta=np.empty((0, 0)))
    monkeypatch.chdir(support.ROOT)
    with two_workers(tmp_path):
        assert_agree(pj.ProJIVE(lazy, **options).fit("em"), expected)
        assert marker.exists()
        with joblib.parallel_config(backend="dask", n_jobs=-1):
            pd.testing.assert_frame_equal(pj.select_ranks(data.blocks).evidence, ranks.evidence)
            xr.testing.assert_allclose(
                expected.bootstrap(replicates=20).loadings["a"], intervals.loadings["a"]
            )
        monkeypatch.setattr("pmjive.data.statistics.gathering.HELD_CELLS", 50)
        assert_agree(pj.ProJIVE(lazy, **options).fit("em", init=expected), expected)
