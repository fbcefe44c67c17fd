"""The pace of the other families, and counts at single-cell size. All data are synthetic."""

import io
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from contextlib import redirect_stderr, redirect_stdout

import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pymc as pm
from scipy import sparse, stats

import pmjive as pj
from tests import support
from tests.benchmarks import baselines
from tests.benchmarks.common import main
from tests.benchmarks.families import FAMILIES
from tests.benchmarks.pace import fitter, seconds, synthetic
from tests.cluster import two_workers

EARLIER, PATIENCE = "5fdc2d0", 6
PLANTED = {"joint_rank": 2, "individual_ranks": {"block1": 2, "block2": 2}, "partial_ranks": {}}
POISSON = {"family": {"block1": "poisson"}}


class Own(pj.Family):
    """The negative binomial as a user would write it."""

    support, parameters = "count", {"alpha": "positive"}

    def distribution(self, eta, alpha):
        return pm.NegativeBinomial.dist(mu=pm.math.exp(eta), alpha=alpha)


def hide(blocks):
    """The blocks with 10% of their cells missing, and the first one's hidden cells."""
    masks = [np.random.default_rng(k).random(x.shape) < 0.1 for k, x in enumerate(blocks)]
    seen = [np.where(mask, np.nan, x) for mask, x in zip(masks, blocks, strict=True)]
    return seen, np.where(masks[0], blocks[0], np.nan)


def families(arguments):
    """A block of the family and a Gaussian one, 10% missing: the time over a Gaussian fit's."""
    rows = []
    for n, sizes in ((600, [200, 40]), (500, [100, 50])):
        fits = {}
        for name in ("gaussian", *FAMILIES, "a user's own"):
            known = name in ("gaussian", *FAMILIES)
            blocks = synthetic(n, sizes, family={"block1": name if known else "negativebinomial"})
            fits[name] = fitter(hide(blocks)[0], family={"block1": name if known else Own()})
        times = pd.DataFrame([{k: seconds(x) for k, x in fits.items()} for _ in range(5)]).min()
        shape = {"shape": f"{n} × ({sizes[0]} + {sizes[1]})", "Gaussian, seconds": times.iloc[0]}
        rows.append(shape | dict(times.iloc[1:] / times.iloc[0]))
    yield pd.DataFrame(rows)


# Runs in a process of its own, beside this release or an earlier one. Its files are the blocks, and
# then any hidden cells, of which the first thousand rows are judged.
FIT = """
import json, sys, time, warnings
import numpy as np, pmjive as pj
from scipy import sparse
warnings.simplefilter("ignore")
options, paths = json.loads(sys.argv[1]), sys.argv[2:]
counts, other, *held = (np.load(x) if x.endswith(".npy") else sparse.load_npz(x) for x in paths)
if options.get("exposure") == "given":
    options["exposure"] = np.load(paths[0] + ".depths.npy")
start = time.perf_counter()
fit = pj.ProJIVE([counts, other], scale=True, **options).fit(progressbar=False)
found = {"seconds": time.perf_counter() - start, "ranks": fit.ranks, "converged": fit.converged}
for cells in held:
    cells[1000:] = np.nan
    found["log probability"] = np.nanmean(fit.log_density({"block1": cells})["block1"])
if not held:
    np.save(paths[0] + ".scores.npy", fit.scores.values)
print(json.dumps(found))
"""


def _in_own_process(paths, options, root=support.ROOT):
    command = [sys.executable, "-c", FIT, json.dumps(options), *paths]
    child, peak = psutil.Popen(command, stdout=subprocess.PIPE, cwd=root), 0
    while child.poll() is None:
        peak = max(peak, child.memory_info().rss)
        time.sleep(0.02)
    return json.loads(child.communicate()[0]) | {"peak GB": peak / 1e9}


def _saved(folder, arrays):
    paths = [f"{folder}/{k}.np{'z' if sparse.issparse(x) else 'y'}" for k, x in enumerate(arrays)]
    for path, x in zip(paths, arrays, strict=True):
        sparse.save_npz(path, x, compressed=False) if sparse.issparse(x) else np.save(path, x)
    return paths


def _middling():
    return synthetic(5000, [2000, 50], **POISSON)


def earlier(arguments):
    """5,000 × (2,000 Poisson counts + 50), 10% hidden, against an earlier release from git."""
    seen, held = hide(_middling())
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", EARLIER, "pmjive"], cwd=support.ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        paths, roots = _saved(folder, [*seen, held]), {"now": support.ROOT, EARLIER: folder}
        rows = [{"release": k} | _in_own_process(paths, POISSON, x) for k, x in roots.items()]
    table = pd.DataFrame(rows)
    table["log probability"] = table["log probability"].map("{:.5f}".format)
    yield table.assign(ranks=table["ranks"] == PLANTED, ratio=table["seconds"] / rows[0]["seconds"])


def _glmpca(counts, rank):
    from glmpca.glmpca import glmpca

    found = glmpca(counts.T, rank, fam="poi", sz=np.ones(len(counts)))
    return np.exp(found["factors"] @ found["loadings"].T + found["coefX"].T)


def _pln(counts, rank):
    from pyPLNmodels import PlnPCA

    model = PlnPCA(counts, rank=rank).fit()
    return np.exp(model.latent_variables.detach().numpy())


def _mofa(counts, other):
    scores, loadings = baselines.mofa_factors([counts, other], 10, ["poisson", "gaussian"])
    return np.logaddexp(0, scores @ loadings[0].T)


def _time_is_up(*_):
    raise TimeoutError


def rivals(arguments):
    """The same shape, complete. The rivals take no missing cells, so each count is thinned: nine
    tenths of it are fitted, and the rest is judged by the Poisson law at a ninth of the fitted
    rate. glmpca and pyPLNmodels get the counts alone, at our rank of 4. A rival is stopped at six
    times our time, and then has no log probability."""
    counts, other = _middling()
    held = np.random.default_rng(0).binomial(counts.astype(int), 0.1)
    counts, rows = counts - held, []
    start = time.perf_counter()
    fit = fitter([counts, other], **POISSON)()
    ours = time.perf_counter() - start
    tools = {
        "pmjive": lambda: fit.reconstruct("block1")["estimate"].values,
        "glmpca": lambda: _glmpca(counts, 4),
        "pyPLNmodels": lambda: _pln(counts, 4),
        "mofapy2": lambda: _mofa(counts, other),
    }
    signal.signal(signal.SIGALRM, _time_is_up)
    for name, tool in tools.items():
        start = time.perf_counter()
        signal.alarm(int(PATIENCE * ours))
        try:
            with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                rates = tool()
        except TimeoutError:
            rates = np.nan
        signal.alarm(0)
        took = ours if name == "pmjive" else time.perf_counter() - start
        rows.append(
            (name, took, took / ours, f"{stats.poisson.logpmf(held, rates / 9).mean():.5f}")
        )
    yield pd.DataFrame(rows, columns=["tool", "seconds", "ratio", "log probability"])


def cells(n):
    """At the ranks `PLANTED`: sparse counts of 2,000 genes, 50 Gaussian features, and depths."""
    rng = np.random.default_rng(0)
    levels, genes = rng.normal(-2.5, 1.2, 2000), rng.normal(0, 0.3, (4, 2000))
    others, pieces = rng.normal(0, 0.5, (4, 50)), []
    for _ in range(n // 1000):
        scores, depth = rng.standard_normal((1000, 6)), rng.normal(0, 0.4, (1000, 1))
        counts = rng.poisson(np.exp(levels + depth + scores[:, :4] @ genes)).astype(np.float32)
        other = scores[:, [0, 1, 4, 5]] @ others + rng.standard_normal((1000, 50))
        pieces.append((sparse.csr_array(counts), other, np.exp(depth[:, 0])))
    counts, other, depths = zip(*pieces, strict=True)
    return sparse.vstack(counts, "csr"), np.vstack(other), np.concatenate(depths)


def _on_a_cluster(folder, blocks, options, after):
    """One of the two workers is killed `after` so many seconds of the fit."""
    paths = [f"{folder}/{name}.zarr" for name in ("counts", "other")]
    for path, x in zip(paths, blocks, strict=True):
        stored = da.from_array(x, chunks=(2000, -1), asarray=False)
        dense = stored.map_blocks(lambda x: x.toarray(), meta=np.empty((0, 0), x.dtype))
        (dense if sparse.issparse(x) else stored).to_zarr(path)
    with two_workers(folder) as client:
        before, start = set(client.run(os.getpid).values()), time.perf_counter()
        model = pj.ProJIVE([da.from_zarr(x) for x in paths], scale=True, **options)
        threading.Timer(after, psutil.Process(min(before)).kill).start()
        fit = model.fit(progressbar=False)
        killed = len(before - set(client.run(os.getpid).values()))
    found = {"seconds": time.perf_counter() - start, "ranks": fit.ranks, "converged": fit.converged}
    return found | {"workers killed": killed}, fit.scores.values


def large(arguments):
    """100,000 × (2,000 sparse counts + 50), with the true depths as exposure: as a SciPy matrix in
    a process of its own, beside its first 5,000 rows; and from Zarr on a local cluster."""
    (*blocks, depths), rows = cells(100_000), []
    with tempfile.TemporaryDirectory() as folder:
        for n in (5000, 100_000):
            paths = _saved(folder, [x[:n] for x in blocks])
            np.save(paths[0] + ".depths.npy", depths[:n])
            found = _in_own_process(paths, POISSON | {"exposure": "given"})
            rows.append({"data": f"{n:,}, sparse"} | found)
        options = POISSON | {"exposure": depths}
        found, scores = _on_a_cluster(folder, blocks, options, rows[1]["seconds"])
        gap = np.abs(scores - np.load(paths[0] + ".scores.npy")).max()
    table = pd.DataFrame([*rows, {"data": "Zarr"} | found | {"largest gap in a score": gap}])
    yield table.assign(ranks=table["ranks"] == PLANTED, ratio=table["seconds"] / rows[0]["seconds"])


def own(arguments):
    """2,500 × (1,000 + 50): a user's negative binomial, with numba and without, beside ours."""
    blocks = synthetic(2500, [1000, 50], family={"block1": "negativebinomial"})
    found = {"named": seconds(fitter(blocks, family={"block1": "negativebinomial"}))}
    found["a user's, compiled"] = seconds(fitter(blocks, family={"block1": Own()}))
    pj.model.observation._WORTH_COMPILING *= 10**6
    found["a user's, interpreted"] = seconds(fitter(blocks, family={"block1": Own()}))
    yield pd.DataFrame([found])


if __name__ == "__main__":
    warnings.simplefilter("ignore", pj.DataWarning)
    main(__doc__, {x.__name__: x for x in (families, earlier, rivals, large, own)})
