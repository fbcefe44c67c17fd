"""The paper's simulation study. Finished replicates are kept, so a second run resumes the first."""

import argparse
import json
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import pmjive as pj
from pmjive.components.parameters import Parameters
from pmjive.front import estimation
from pmjive.solvers.run import silent
from pmjive.solvers.search import Options
from pmjive.support.parallel import each
from tests import support
from tests.benchmarks import baselines, study_report

FACTORIAL = list(product(["gaussian", "mixture"], [1, 3], [20, 200], [0.1, 0.5], [0.1, 0.5]))
SETTINGS = [*FACTORIAL, ("feng", 1, 1000, 0.5, 0.5), ("feng", 1, 10_000, 0.5, 0.5)]


def draw(setting, replicate):
    design, joint_rank, p2, *shares = setting
    seed = [SETTINGS.index(setting), replicate]
    if design == "feng":
        return pj.simulate_feng(p2, random_seed=seed)
    return pj.simulate(
        1000,
        [20, p2],
        joint_rank=joint_rank,
        individual_ranks=2,
        joint_share=shares,
        scores=design,
        loadings="gaussian" if design == "gaussian" else "rademacher",
        random_seed=seed,
    )


def subspaces(scores, loadings, data):
    """The seven matrices that the paper compares, from all scores and the stacked loadings."""
    groups, first = data.scores["group"].values, data.blocks["block1"].shape[1]
    found = {"joint_scores": scores[:, groups == "joint"]}
    for k, rows in ((1, slice(first)), (2, slice(first, None))):
        found[f"individual_scores_{k}"] = scores[:, groups == f"block{k}"]
        if loadings is not None:
            found[f"joint_loadings_{k}"] = loadings[rows][:, groups == "joint"]
            found[f"individual_loadings_{k}"] = loadings[rows][:, groups == f"block{k}"]
    return found


def run_one(task):
    setting, replicate = task
    data = draw(setting, replicate)
    values, (loadings, noise) = support.preprocessed(data.blocks), support.stacked(data)
    model = pj.ProJIVE(data.blocks, **data.ranks)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pj.ConvergenceWarning)  # it is recorded
        default = model.fit(progressbar=False)
    start, rng = Parameters(loadings, noise, 0 * noise), np.random.default_rng(0)
    prepared, given = model._problem.prepared, model._problem.given
    problem = estimation.PointProblem(prepared, given, None, start, Options(), rng, silent)
    oracle = estimation.maximum_likelihood(problem)
    blocks = np.split(values, [data.blocks["block1"].shape[1]], axis=1)
    joint, individual = baselines.ajive(
        blocks, setting[1], list(data.ranks["individual_ranks"].values())
    )
    ajive, weighted = np.hstack([joint, *individual]), loadings / noise[:, None]
    floor = values @ weighted @ np.linalg.inv(np.eye(loadings.shape[1]) + loadings.T @ weighted)
    estimates = {
        "pmjive": (default.scores.values, support.stacked(default)[0]),
        "pmjive from the truth": (oracle.scores.values, support.stacked(oracle)[0]),
        "AJIVE": (ajive, values.T @ ajive),
        "floor": (floor, None),
    }
    truth = subspaces(data.scores.values - data.scores.values.mean(axis=0), loadings, data)
    return {
        "setting": setting,
        "replicate": replicate,
        "converged": default.converged,
        "shortfall": oracle.log_likelihood - default.log_likelihood,
        "distances": {
            method: {
                q: pj.chordal_distance(x, truth[q]) for q, x in subspaces(*found, data).items()
            }
            for method, found in estimates.items()
        },
    }


def run(folder, settings, replicates, n_jobs=None):
    """Run what `folder` does not hold yet. Returns one row for each replicate."""
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / "replicates.jsonl"
    log.touch()
    finished = log.read_bytes().rpartition(b"\n")[0]  # an interruption may have cut the last line
    rows = [json.loads(line) for line in finished.splitlines()]
    done = {(tuple(row["setting"]), row["replicate"]): row for row in rows}
    wanted = [(setting, i) for i in range(replicates) for setting in settings]
    tasks = [task for task in wanted if task not in done]
    with log.open("r+b") as file:
        file.truncate(file.seek(len(finished) + bool(finished)))
        for task, row in zip(tasks, each(run_one, tasks, n_jobs, None, "Replicates"), strict=True):
            file.write(json.dumps(row).encode() + b"\n")
            file.flush()
            done[task] = row
    table = pd.DataFrame([done[task] for task in wanted])
    return table.join(pd.DataFrame(table.pop("setting").tolist(), columns=study_report.FACTORS))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1, help="processes; all cores by default")
    parser.add_argument(
        "--folder", type=Path, default=Path("build/study"), help="delete it to start afresh"
    )
    arguments, start = parser.parse_args(), time.perf_counter()
    table = run(arguments.folder, SETTINGS, arguments.replicates, arguments.jobs)
    print(f"The replicates took {time.perf_counter() - start:.0f} s in this run.\n")
    print(study_report.write(table, arguments.folder))


if __name__ == "__main__":
    main()
