"""The process, and the files, are left as they were found."""

import _thread
import gc
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytensor
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pmjive as pj
from pmjive.support import memory


@pytest.fixture
def _interruptible():
    """A shell starts its background jobs with Ctrl-C ignored, and Python leaves it so."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
@pytest.mark.usefixtures("_interruptible")
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.parametrize("after", [5, 30])
def test_ctrl_c_stops_sampling_while_tuning_or_drawing(pair, sampler, after, monkeypatch):
    steps = []

    @contextmanager
    def interrupting(*arguments):
        def advance():
            steps.append(time.sleep(0.002))
            if len(steps) == after:
                _thread.interrupt_main()

        yield advance

    monkeypatch.setattr("pmjive.solvers.nuts.chains.progress", interrupting)
    model = pj.ProJIVE(pair, joint_rank=1, individual_ranks=1)
    with pytest.raises(KeyboardInterrupt):
        model.sample(2000, tune=20, chains=2, cores=1, nuts_sampler=sampler, random_seed=0)
    assert len(steps) < 2000


@pytest.mark.slow
def test_fits_that_overlap_in_threads_leave_every_setting_as_it_was():
    def fit(n, delay):
        time.sleep(delay)
        data = pj.simulate(
            n, [30, 40], joint_rank=2, individual_ranks=2, missing_cells=0.1, random_seed=0
        )
        return pj.ProJIVE(data.blocks, **data.ranks).fit().converged

    def settings():
        config = pytensor.config
        flags = [getattr(config, name) for name in ("mode", "cxx", "floatX", "traceback__limit")]
        return flags, [x["num_threads"] for x in threadpool_info()]

    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = settings()
        assert all(pool.map(fit, [200, 1500, 300], [0, 0.1, 0.05]))
        assert settings() == before


@pytest.mark.slow
@pytest.mark.parametrize("priors", [None, pj.Priors()])
def test_repeated_find_map_fits_hold_on_to_nothing(pair, priors):
    def held_after(n):
        for _ in range(n):
            model.fit(init="ajive", priors=priors)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    model = pj.ProJIVE(pair, joint_rank=1, individual_ranks=0)
    held_after(2)
    gc.freeze()  # what earlier tests left behind would slow every collection
    tracemalloc.start()
    try:
        # A leak shows in every fit. Python's own tables are reallocated now and then, in one.
        assert np.median(np.diff([held_after(1) for _ in range(6)])) < 10_000
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(not hasattr(os, "chown"), reason="files have no group here")
def test_saving_over_a_file_keeps_its_group_and_mode(fit, tmp_path):
    groups = {12345} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not groups:
        pytest.skip("this user is in one group only")
    path = tmp_path / "fit.nc"
    fit.save(path)
    os.chown(path, -1, min(groups))
    path.chmod(0o440)
    fit.save(path)
    assert (path.stat().st_gid, path.stat().st_mode & 0o777) == (min(groups), 0o440)


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (
            "0::/slurm/job_7/step_0",
            {"slurm/job_7/memory.max": 4000, "slurm/job_7/step_0/memory.max": "max"},
        ),
        (
            "4:cpu:/x\n7:memory:/slurm/job_7/task",
            {
                "memory/slurm/job_7/memory.limit_in_bytes": 4000,
                "memory/memory.limit_in_bytes": 2**63,
            },
        ),
        ("7:memory:/docker/abc", {"memory/memory.limit_in_bytes": 4000}),
    ],
)
def test_the_memory_guard_reads_nested_control_groups(tmp_path, membership, limits):
    files = {"proc/self/cgroup": membership} | {f"sys/fs/cgroup/{k}": v for k, v in limits.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(memory.control_group_limits(tmp_path)) == 4000


@pytest.mark.slow
def test_the_first_import_of_a_day_warns_of_nothing(tmp_path):
    """ArviZ 0.23 warns whenever its cache has no note of today."""
    command = [sys.executable, "-W", "error::FutureWarning", "-c", "import pmjive"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    found = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert found.returncode == 0, found.stderr
