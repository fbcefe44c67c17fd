"""How often select_ranks finds planted ranks, and what it makes of real data."""

import time
import warnings
from itertools import product

import pandas as pd

import pmjive as pj
from tests import support
from tests.benchmarks.common import gather, main

SETTINGS = list(product([1, 3], [20, 200], [0.1, 0.5], [0.1, 0.5]))
PARTIAL = {
    "3 blocks: a+b": ("abc", {("a", "b"): 1}),
    "3 blocks: a+b, b+c twice": ("abc", {("a", "b"): 1, ("b", "c"): 2}),
    "4 blocks: a+b, c+d": ("abcd", {("a", "b"): 1, ("c", "d"): 1}),
    "4 blocks: a+b+c, a+d": ("abcd", {("a", "b", "c"): 1, ("a", "d"): 1}),
}


def _paper(method, setting, seed):
    rank, p, *shares = setting
    data = pj.simulate(
        1000,
        [20, p],
        joint_rank=rank,
        individual_ranks=2,
        joint_share=shares,
        random_seed=[seed, SETTINGS.index(setting)],
    )
    found = pj.select_ranks(data.blocks, method=method, permutations=199)
    labels = dict(zip(["joint rank", "p2", "share 1", "share 2"], setting, strict=True))
    return labels | {"method": method, "right": found.ranks == data.ranks}


def _shares_right(methods, replicates, arguments):
    table = gather(_paper, product(methods, SETTINGS, range(replicates)), arguments)
    return table.pivot_table("right", list(table.columns[:4]), "method", sort=False).reset_index()


def paper(arguments):
    """Share of replicates in which the default gets all three ranks, in the Gaussian settings."""
    yield _shares_right(["edge"], arguments.replicates or 50, arguments)


def methods(arguments):
    """The same for the other methods."""
    yield _shares_right(
        ["bic", "aic", "cv", "permutation", "ajive"], arguments.replicates or 5, arguments
    )


def _independent(method, n_blocks, seed):
    data = pj.simulate(
        300, [20, 30, 15][:n_blocks], joint_rank=0, individual_ranks=2, random_seed=seed
    )
    found = pj.select_ranks(data.blocks, method=method, permutations=199, random_seed=seed)
    return {"method": method, "blocks": n_blocks, "joint rank 0": found.joint_rank == 0}


def independent(arguments):
    """Independent blocks: how often the joint rank is 0."""
    n = arguments.replicates or 50
    tasks = [*product(["edge"], [2, 3], range(n)), *product(["permutation"], [2, 3], range(20 * n))]
    grouped = gather(_independent, tasks, arguments).groupby(["method", "blocks"])
    yield grouped["joint rank 0"].agg(["sum", "size"]).reset_index()


def _partial(name, seed):
    blocks, ranks = PARTIAL[name]
    data = pj.simulate(
        300,
        dict.fromkeys(blocks, 20),
        joint_rank=1,
        individual_ranks=2,
        partial_ranks=ranks,
        random_seed=seed,
    )
    found = pj.select_ranks(data.blocks, partial=True, permutations=199)
    return {"planted": name, "right": found.ranks == data.ranks, "candidates": len(found.evidence)}


def partial(arguments):
    """Share of replicates in which a planted partial structure is recovered exactly."""
    table = gather(_partial, product(PARTIAL, range(arguments.replicates or 100)), arguments)
    yield table.groupby("planted").mean().reset_index()


def real(arguments):
    """Scaled real data: the ranks, and the time as a multiple of one default fit at them."""
    warnings.simplefilter("ignore")
    cases = [(path.name, {}) for path in sorted(support.DATA.glob("*/"))]
    cases += [("ucla_cnp", {"partial": True}), ("ucla_cnp", {"partial": True, "noise": "diagonal"})]
    rows = []
    for name, options in cases if support.REFERENCES else ():
        blocks, start = support.real_blocks(name), time.perf_counter()
        found = pj.select_ranks(blocks, scale=True, **options)
        middle = time.perf_counter()
        pj.ProJIVE(blocks, scale=True, noise=options.get("noise", "isotropic"), **found.ranks).fit()
        rows.append(
            {
                "data": " ".join([name, *(f"{key}={value}" for key, value in options.items())]),
                "joint": found.joint_rank,
                "individual": list(found.individual_ranks.values()),
                "partial": {"+".join(key): x for key, x in found.partial_ranks.items()} or "",
                "blocks at the cap": len(found.capped),
                "seconds": middle - start,
                "fits": (middle - start) / (time.perf_counter() - middle),
            }
        )
    yield pd.DataFrame(rows)


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (paper, methods, independent, partial, real)})
