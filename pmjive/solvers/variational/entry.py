"""The variational solver's entry point."""

from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.run import Report
from pmjive.solvers.variational.cohorts import CohortSolver
from pmjive.solvers.variational.solve import Options, Solution, Solver
from pmjive.support.parallel import blas_threads


def solve(
    prepared: Prepared,
    structure: Structure | None,
    start: ParameterPosterior | None,
    options: Options,
    report: Report,
) -> Solution:
    """Fit at a given `structure`, from a `start` if there is one; or learn the structure."""
    prepared.check_sites()
    kind = Solver if prepared.preprocessing.study is None else CohortSolver
    with blas_threads(prepared.statistics.cells):
        return kind(prepared, options, report).solve(structure, start)
