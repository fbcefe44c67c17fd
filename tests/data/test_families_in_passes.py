"""Blocks of other families, from sparse matrices, backed files and Dask arrays, in passes."""

import _thread
import os
import signal
import threading
import tracemalloc

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

import pmjive as pj
from pmjive.engine import data as engine_data
from pmjive.model.families.standard import NAMED
from tests import support
from tests.cluster import two_workers
from tests.model.test_families import ZeroInflated

pytestmark = pytest.mark.filterwarnings("ignore:The data are read in passes")
RANKS = {"joint_rank": 1, "individual_ranks": 1}


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """Makes 600 subjects many, of whom the search takes 250."""
    monkeypatch.setattr("pmjive.data.subjects.cohort._CHUNK_CELLS", 8000)
    monkeypatch.setattr("pmjive.data.reading.lazy._CELLS", 4000)
    monkeypatch.setattr("pmjive.solvers.variational.inputs.SAMPLE_CELLS", 1000)
    monkeypatch.setattr("pmjive.solvers.variational.inputs.SAMPLE_ROWS", 250)


def arrays(family, n=600, **missing):
    data = pj.simulate(n, [30, 10], **RANKS, family={"block1": family}, random_seed=0, **missing)
    return [np.array(x.reindex(data.complete["block1"].index)) for x in data.blocks.values()]


def lazily(values):
    return da.from_array(values, chunks=(170, 20))


def assert_agree(found, expected, tolerance=0.01):
    assert found.converged
    assert found.ranks == expected.ranks
    assert found.elbo == pytest.approx(expected.elbo, abs=10 * tolerance)
    xr.testing.assert_allclose(found.scores, expected.scores, atol=tolerance)
    xr.testing.assert_allclose(found.scores_sd, expected.scores_sd, atol=tolerance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Set aside")
@pytest.mark.parametrize("family", [*NAMED, ZeroInflated()], ids=[*NAMED, "own"])
def test_passes_reach_the_fit_in_memory(family):
    known = isinstance(family, str)
    first, second = arrays(family if known else "poisson", missing_cells=0.1)
    first *= known or np.random.default_rng(0).random(first.shape) < 0.7
    first[:220], second[210:300] = np.nan, np.nan  # a chunk without the block; rows without any
    age = pd.DataFrame({"age": np.random.default_rng(0).normal(size=600)})
    options = RANKS | {"family": {"block1": family}, "covariates": age}
    held = pj.ProJIVE([first, second], **options).fit(tol=2e-4, max_iter=300)
    passes = pj.ProJIVE([lazily(first), second], **options).fit(tol=2e-4, max_iter=300)
    assert_agree(passes, held)
    first[250:] = np.nan
    ours, theirs = (x.log_density({"block1": first})["block1"] for x in (passes, held))
    np.testing.assert_allclose(ours, theirs, atol=0.01)


@pytest.mark.slow
def test_every_container_and_any_number_of_threads_give_one_answer(tmp_path, monkeypatch):
    monkeypatch.setattr("pmjive.data.reading.tables.COPIED_CELLS", 10_000)
    counts, other = arrays("negativebinomial")
    options = {"family": {"block1": "negativebinomial"}, "exposure": "total"}
    matrix = sparse.csr_array(counts)
    with pytest.warns(UserWarning, match="learnt from 250 of the subjects"):
        expected = pj.ProJIVE([matrix, other], **options).fit()
    with threadpool_limits(2):
        assert_agree(pj.ProJIVE([matrix, other], **options).fit(), expected, 1e-9)
    pieces = da.from_array(sparse.csr_matrix(counts), chunks=(200, -1), asarray=False)
    assert_agree(pj.ProJIVE([pieces, other], **options).fit(), expected, 1e-9)
    for i, stored in enumerate((counts, matrix)):
        anndata.AnnData(stored).write_h5ad(path := tmp_path / f"{i}.h5ad")
        backed = anndata.read_h5ad(path, backed="r")
        model = pj.ProJIVE([backed, anndata.AnnData(other)], **options)
        assert model._problem.prepared.cohort.lazy
        np.testing.assert_allclose(model.fit().scores, expected.scores, atol=0.02)
        backed.file.close()


def test_a_fit_in_passes_resumes_predicts_and_is_saved(tmp_path):
    counts, other = arrays("poisson")
    model = pj.ProJIVE([lazily(counts), other], family={"block1": "poisson"})
    fit = model.fit()
    assert fit.ranks["joint_rank"] == 1
    np.testing.assert_allclose(model.fit(init=fit).scores, fit.scores, atol=0.05)
    np.testing.assert_allclose(fit._state.posterior.blocks[0].ceiling, np.log1p(counts.max(axis=0)))
    fit.save(tmp_path / "fit.nc")
    found = pj.load(tmp_path / "fit.nc").transform([lazily(counts), other])["estimate"]
    np.testing.assert_allclose(found, fit.scores, atol=1e-3)


@pytest.mark.parametrize("container", [lazily, sparse.csr_array])
def test_a_value_that_the_family_cannot_have_is_named(container):
    counts, other = arrays("poisson")
    counts[433, 21] = 2.5
    with pytest.raises(ValueError, match=r"the value 2\.5 at subject 433, feature 21"):
        pj.ProJIVE([container(counts), other], family={"block1": "poisson"})


@pytest.mark.slow
def test_sparse_counts_are_never_dense_as_a_whole(monkeypatch):
    monkeypatch.setattr("pmjive.data.subjects.cohort._CHUNK_CELLS", 2**15)
    monkeypatch.setattr("pmjive.data.reading.copies._CELLS", 2**15)
    monkeypatch.setattr("pmjive.data.reading.repeats.ROWS", 100)
    monkeypatch.setattr("pmjive.model.observation._WORTH_COMPILING", 10**9)
    rng = np.random.default_rng(0)
    counts, other = sparse.csr_array(rng.poisson(0.05, (6000, 400))), rng.normal(size=(6000, 3))
    tracemalloc.start()
    fit = pj.ProJIVE([counts, other], family={"block1": "poisson"}).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged
    assert peak < 8 * 6000 * 400


def test_unequal_depths_propose_no_factors_and_hide_no_sharing():
    """Deep rows have noisier residuals, which must not pass for components."""
    rng = np.random.default_rng(0)
    depths, (shared, other) = np.exp(rng.normal(0, 1, 300)), rng.normal(size=(2, 300, 1))
    counts = rng.poisson(depths[:, None] * np.exp(shared * rng.normal(0, 0.1, 300)))
    blocks = [counts, shared * rng.normal(size=8) + other * rng.normal(size=8)]
    blocks[1] += rng.normal(size=(300, 8))
    fit = pj.ProJIVE(blocks, family={"block1": "poisson"}, exposure=depths).fit()
    assert (fit.joint_rank, fit.individual_ranks) == (1, {"block1": 0, "block2": 1})
    assert fit.sharing["correlation"][0] > 0.7


@pytest.mark.parametrize("container", [lazily, sparse.csr_array])
def test_a_bar_shows_each_pass_and_ctrl_c_stops_one(container, monkeypatch, capsys):
    monkeypatch.setattr("pmjive.support.progress._PATIENCE", 0)
    monkeypatch.setattr("pmjive.data.subjects.cohort._CHUNK_CELLS", 400)
    counts, other = arrays("poisson")
    container = (lambda x: da.from_array(x, (10, -1))) if container is lazily else container
    model = pj.ProJIVE([container(counts), other], family={"block1": "poisson"})
    done, work, threads = [], engine_data._of_chunk, threading.active_count()

    def interrupting(*arguments):
        done.append(1)
        if len(done) == 5:
            _thread.interrupt_main()
        return work(*arguments)

    monkeypatch.setattr(engine_data, "_of_chunk", interrupting)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with threadpool_limits(2), pytest.raises(KeyboardInterrupt):
        model.fit(progressbar=True)
    signal.signal(signal.SIGINT, before)
    assert len(done) < 60
    assert "Pass over the data" in capsys.readouterr().err
    if container is sparse.csr_array:  # Dask keeps a pool of its own
        assert threading.active_count() <= threads + 1  # the bar's monitor


# Dask leaves sockets and event loops to the garbage collector.
@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore:::distributed",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)
def test_a_cluster_gives_the_same_fit_even_if_a_worker_dies_between_passes(tmp_path, monkeypatch):
    counts, other = arrays("negativebinomial")
    options, reads = {"family": {"block1": "negativebinomial"}}, tmp_path / "reads"
    expected = pj.ProJIVE([sparse.csr_array(counts), other], **options).fit()

    def fatal_once(piece, block_id):
        if block_id == (1, 0) and reads.exists():
            reads.write_text(text := reads.read_text() + ".")
            if len(text) == 4:  # after the sample, the ceilings and the first pass
                os._exit(1)
        return piece

    lazy = da.from_array(counts, (200, -1)).map_blocks(fatal_once, meta=np.empty((0, 0)))
    monkeypatch.chdir(support.ROOT)
    with two_workers(tmp_path):
        model = pj.ProJIVE([lazy, other], **options)
        reads.touch()
        assert_agree(model.fit(), expected, 1e-9)
    assert len(reads.read_text()) > 4
