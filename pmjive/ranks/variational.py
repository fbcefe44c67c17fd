"""Ranks where the likelihood cannot be searched: families, people, sites, predictors, limits."""

from collections import Counter

import pandas as pd

from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.estimates.variational import state_of
from pmjive.results import describe
from pmjive.solvers.run import silent
from pmjive.solvers.variational.entry import solve
from pmjive.solvers.variational.people_start import as_independent_rows
from pmjive.solvers.variational.solve import Solver, VariationalOptions
from pmjive.support.messages import listing
from pmjive.support.parallel import blas_threads
from pmjive.support.progress import progress


def working_rows(prepared: Prepared) -> Prepared:
    """Nearly independent Gaussian rows that have the model's components in them."""
    with blas_threads(prepared.statistics.cells):
        pilot = as_independent_rows(Solver(prepared, VariationalOptions(), silent))[2]
    return pilot.prepared.of_blocks_alone()


def chosen(
    prepared: Prepared, caps: list[int], partial: bool, seed: int, progressbar: bool | None
) -> tuple[Structure, pd.DataFrame, list[str]]:
    """The structure, the tests of sharing, and warnings.

    Without `partial`, a component that only some blocks share counts as each one's own.
    """
    options = VariationalOptions(seed=seed, block_limits=tuple(caps))
    with progress("Searching ranks", progressbar, figure="ELBO") as report:
        solution = solve(prepared, None, None, options, report)
    tests = describe.sharing(state_of(prepared, solution))
    warnings = list(solution.notes)
    if not solution.converged:
        warnings.append("The search did not converge, so these ranks cannot be trusted.")
    structure = solution.structure
    unwanted = [group for group in structure.groups if group.kind == "partial" and not partial]
    ranks = Counter(structure.ranks)
    for group in unwanted:
        del ranks[group.blocks]
        ranks.update({(k,): group.rank for k in group.blocks})
    if unwanted:
        warnings.append(
            f"{listing(group.label for group in unwanted)} share components without the other "
            "blocks, which count here as each one's own. Use partial=True to keep them shared."
        )
    return Structure.from_ranks(structure.names, ranks), tests, warnings
