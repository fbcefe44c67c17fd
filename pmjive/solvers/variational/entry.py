"""The variational solver's entry point."""

from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.run import Report
from pmjive.solvers.variational import people_start
from pmjive.solvers.variational.solve import Solver, VariationalOptions, VariationalSolution
from pmjive.support.parallel import blas_threads


def solve(
    prepared: Prepared,
    structure: Structure | None,
    start: ParameterPosterior | None,
    options: VariationalOptions,
    report: Report,
) -> VariationalSolution:
    """Fit at a given `structure`, from a `start` if there is one; or learn the structure."""
    prepared.check_sites()
    with blas_threads(prepared.statistics.cells * prepared.cohort.unit_size):
        solver = Solver(prepared, options, report)
        if start is not None:
            return solver.finish(solver.resumed(start), structure, None)
        tests = None
        if prepared.preprocessing.design.repeated:
            posterior, tests = people_start.start(solver, structure)
        elif structure is not None:
            posterior = solver.with_priors(solver.at(structure))
        else:
            without_factors = solver.without_factors(solver.inputs.quick)
            tests = solver.test(without_factors)
            posterior = solver.learn(without_factors, tests)
        return solver.finish(posterior, None, tests)
