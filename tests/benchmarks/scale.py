"""Time and memory on large data, in memory and from Zarr."""

import json
import subprocess
import sys
import tempfile
import time

import dask.array as da
import numpy as np
import pandas as pd
import psutil

from tests import support
from tests.benchmarks.common import main
from tests.benchmarks.speed import fitter, timed, traced

RANKS = {"joint_rank": 2, "individual_ranks": 2}


def _piece(sizes, n, seed):
    """Synthetic subjects; the loadings depend on `sizes` alone."""
    loadings = np.random.default_rng(0).standard_normal((6, sum(sizes))) / 2
    loadings[2:4, sizes[0] :] = loadings[4:, : sizes[0]] = 0
    rng = np.random.default_rng([1, seed])
    values = rng.standard_normal((n, 6)) @ loadings
    values += rng.standard_normal(values.shape, dtype=np.float32)
    return values


def _blocks(n, sizes):
    return [np.ascontiguousarray(x) for x in np.split(_piece(sizes, n, 0), sizes[:1], axis=1)]


def tall(arguments):
    """200,000 × 500 in memory, against one X.T @ X and the size of the data."""
    blocks = _blocks(200_000, [200, 300])
    whole, fit = np.hstack(blocks), fitter(blocks, RANKS, "em")
    product, ours = timed(lambda: whole.T @ whole)[0], timed(fit)[0]
    row = (product, ours, ours / product, traced(fit) * 1e6 / whole.nbytes)
    yield pd.DataFrame([row], columns=["X.T @ X", "EM", "ratio", "extra copies of the data"])


def growth(arguments):
    """What ten times the subjects, or ten times the features, costs."""
    rows = []
    for small, large in (
        ((20_000, [100, 100]), (200_000, [100, 100])),
        ((100, [100, 10_000]), (100, [1000, 100_000])),
        ((1000, [50, 50]), (1000, [500, 500])),
    ):
        fits = [fitter(_blocks(*shape), RANKS, "em") for shape in (small, large)]
        seconds, megabytes = [timed(fit, 3)[0] for fit in fits], [traced(fit) for fit in fits]
        shapes = [f"{n:,} × {sum(sizes):,}" for n, sizes in (small, large)]
        rows.append(
            (
                *shapes,
                seconds[1],
                seconds[1] / seconds[0],
                megabytes[1],
                megabytes[1] / megabytes[0],
            )
        )
    yield pd.DataFrame(rows, columns=["from", "to", "seconds", "time ratio", "MB", "memory ratio"])


FIT = """
import json, sys
import dask.array as da, numpy as np, pmjive as pj
blocks = [np.load(x) if x.endswith(".npy") else da.from_zarr(x) for x in sys.argv[1:]]
fit = pj.ProJIVE(blocks, joint_rank=2, individual_ranks=2).fit("em")
print(json.dumps([fit.converged, fit.log_likelihood]))
"""


def _in_own_process(paths, cap):
    """Fit in a process that is killed if its resident memory ever exceeds `cap` bytes."""
    start, peak = time.perf_counter(), 0
    child = psutil.Popen(
        [sys.executable, "-c", FIT, *paths], stdout=subprocess.PIPE, cwd=support.ROOT
    )
    while child.poll() is None:
        peak = max(peak, child.memory_info().rss)
        if peak > cap:
            child.kill()
            raise MemoryError(f"The fit went over its cap of {cap / 1e9} GB.")
        time.sleep(0.01)
    converged, value = json.loads(child.communicate()[0])
    seconds = time.perf_counter() - start
    return {
        "cap GB": cap / 1e9,
        "peak GB": peak / 1e9,
        "seconds": seconds,
        "converged": converged,
    }, value


def _store(folder, n, sizes, rows):
    shape = {"chunks": ((rows,) * (n // rows), (sum(sizes),)), "dtype": float}
    values = da.map_blocks(
        lambda block_id: _piece(sizes, rows, block_id[0]), meta=np.empty((0, 0)), **shape
    )
    paths = [f"{folder}/a", f"{folder}/b"]
    parts = zip((values[:, : sizes[0]], values[:, sizes[0] :]), paths, strict=True)
    da.compute([part.to_zarr(path, compute=False) for part, path in parts])
    return paths


def capped(arguments):
    """Whole processes under a memory cap; the last is also fitted in memory, for comparison."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/{name}.npy" for name in "ab"]
        for path, block in zip(paths, _blocks(100, [100, 99_900]), strict=True):
            np.save(path, block)
        rows.append({"data": "100 × 100,000 in memory"} | _in_own_process(paths, 1e9)[0])
    for n, sizes, chunk in ((2_000_000, [200, 300], 10_000), (8000, [2000, 4000], 500)):
        with tempfile.TemporaryDirectory() as folder:
            paths = _store(folder, n, sizes, chunk)
            figures, value = _in_own_process(paths, 2e9)
            rows.append(
                {"data": f"{n:,} × {sum(sizes):,} in Zarr, {8e-9 * n * sum(sizes):.1f} GB"}
                | figures
            )
            if n < 10_000:
                expected = fitter([da.from_zarr(x).compute() for x in paths], RANKS, "em")()
    yield pd.DataFrame(rows)
    yield pd.DataFrame(
        {"relative difference in log-likelihood": [abs(value / expected.log_likelihood - 1)]}
    )


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (tall, growth, capped)})
