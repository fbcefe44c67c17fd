"""Run NUTS chains on a density over one vector, in worker processes, with either sampler."""

import logging
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from pmjive.backend.compat import compiled, frozen, group_of, interpret, interpreted
from pmjive.backend.ops import KnownDensity
from pmjive.model.names import CHAIN, DRAW
from pmjive.support.parallel import blas_threads
from pmjive.support.progress import progress
from pmjive.support.types import Array, Tensor

#: Returns the log density and its gradient.
Density = Callable[[Array], tuple[float, Array]]
Chain = tuple[Array, dict[str, Array]]

#: ArviZ's name for each statistic, which is also PyMC's, and nutpie's.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
}
# Below this many iterations in all, starting processes takes longer than it saves.
_WORTH_PROCESSES = 1500


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    cores: int | None
    target_accept: float
    sampler: str
    backend: str


def run(
    move: Tensor,
    density: Tensor,
    settings: Settings,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> tuple[Array, xr.Dataset]:
    """Draws (chain, draw, entry) of `move`, which is near standard normal, and their statistics."""
    (density,) = frozen([density])
    seeds = rng.integers(2**31, size=settings.chains).tolist()
    total = settings.chains * (settings.tune + settings.draws)
    cores = settings.cores or (joblib.cpu_count() if total >= _WORTH_PROCESSES else 1)
    shares = np.array_split(np.arange(settings.chains), min(cores, settings.chains))
    with progress("Sampling", progressbar, total) as advance:
        if len(shares) == 1:
            done = _run_some(move, density, seeds, settings, advance)
        else:
            jobs = [(move, density, [seeds[c] for c in share], settings) for share in shares]
            done = _in_processes(jobs, advance)
    stats = {name: ((CHAIN, DRAW), np.stack([x[name] for _, x in done])) for name in _STATS}
    coords = {CHAIN: np.arange(settings.chains), DRAW: np.arange(settings.draws)}
    return np.stack([values for values, _ in done]), xr.Dataset(stats, coords)


def _in_processes(jobs: list[Any], advance: Callable[[], None]) -> list[Chain]:
    """Run `_run_some` for each job. Workers count their draws in a file that a thread watches."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(1) as watcher:
        counter = Path(folder) / "draws"
        counter.touch()
        running: list[bool] = [True]

        def watch() -> None:
            shown = 0
            while running or shown < counter.stat().st_size:
                for _ in range(counter.stat().st_size - shown):
                    advance()
                    shown += 1
                time.sleep(0.1)

        watcher.submit(watch)
        try:
            pool = joblib.Parallel(n_jobs=len(jobs), backend="loky")
            results = pool(joblib.delayed(_run_counting)(job, counter) for job in jobs)
        finally:
            running.clear()
    return [chain for some in results for chain in some]


def _run_counting(job: tuple[Any, ...], counter: Path) -> list[Chain]:
    with counter.open("ab", buffering=0) as file:
        return _run_some(*job, lambda: file.write(b"."))  # type: ignore[call-arg]


def _run_some(
    move: Tensor, density: Tensor, seeds: list[int], settings: Settings, advance: Callable[[], Any]
) -> list[Chain]:
    with interpreted():
        outputs = [density, pt.grad(density, move)]
    if settings.backend == "numba":
        function = compiled([move], outputs)
    else:
        function = interpret([move], outputs, simplify=True)

    def evaluate(point: Array) -> tuple[float, Array]:
        value, gradient = function(point)
        return float(value), np.array(gradient)

    one = _nutpie if settings.sampler == "nutpie" else _pymc
    with blas_threads(0):
        return [one(evaluate, _start(evaluate, move, x), x, settings, advance) for x in seeds]


def _start(density: Density, move: Tensor, seed: int) -> Array:
    start: Array = np.random.default_rng(seed).standard_normal(move.type.shape)
    for _ in range(20):
        value, gradient = density(start)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return start
        start = start / 2
    raise FloatingPointError(
        "The posterior density is not finite near the maximum-likelihood fit. Check that your "
        "priors allow loadings and noise of the data's size."
    )


def _nutpie(
    density: Density, start: Array, seed: int, settings: Settings, advance: Callable[[], Any]
) -> Chain:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def record(point: Array) -> dict[str, Array]:
        advance()
        return {"move": np.array(point)}

    model = from_pyfunc(
        len(start),
        lambda: density,
        lambda *seeds: record,
        [np.dtype("float64")],
        [start.shape],
        ["move"],
        make_initial_point_fn=lambda seed: start.copy(),
    )
    sampler = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=1,
        seed=seed,
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,  # or nutpie would answer Ctrl-C with the draws so far
    )
    try:
        return _chain(sampler.wait(), _STATS)
    except BaseException:
        sampler.cancel()
        raise


def _pymc(
    density: Density, start: Array, seed: int, settings: Settings, advance: Callable[[], Any]
) -> Chain:
    with (
        pm.Model(model=None),
        interpreted(),
        _quiet_pymc(),
        _to_the_end(settings, advance) as count,
    ):
        move = pm.Flat("move", shape=start.shape)
        pm.Potential("density", KnownDensity(density)(move)[0])
        mass = QuadPotentialDiagAdapt(len(start), 0 * start, np.ones(len(start)), 10, rng=seed)
        trace = pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=1,
            cores=1,
            step=pm.NUTS(potential=mass, target_accept=settings.target_accept),
            initvals={"move": start},
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,  # they are made on the aligned draws
            callback=count,
        )
    return _chain(trace, {name: name for name in _STATS})


def _chain(trace: Any, names: dict[str, str]) -> Chain:
    draws = group_of(trace, "posterior")
    stats = group_of(trace, "sample_stats")
    return draws["move"].values[0], {ours: stats[name].values[0] for ours, name in names.items()}


@contextmanager
def _to_the_end(settings: Settings, advance: Callable[[], Any]) -> Iterator[Callable[..., None]]:
    """Yield a callback for `pm.sample`, and raise the Ctrl-C that PyMC swallows."""
    left = settings.tune + settings.draws

    def count(**_: Any) -> None:
        nonlocal left
        advance()
        left -= 1

    try:
        yield count
    except ValueError as error:  # stopped while tuning
        if "Not enough samples" not in str(error):
            raise
    if left:
        raise KeyboardInterrupt


@contextmanager
def _quiet_pymc() -> Iterator[None]:
    """PyMC would announce each chain as a run of its own."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
