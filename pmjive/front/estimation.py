"""From a problem to a labelled point estimate: the steps between the solvers and the results."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group, Structure
from pmjive.data.prepare import Prepared
from pmjive.estimates import point
from pmjive.estimates.records import FitRecord
from pmjive.estimates.state import State
from pmjive.model import variables
from pmjive.model.likelihood import log_likelihood
from pmjive.model.priors import Priors
from pmjive.model.score_priors import ScorePrior
from pmjive.results.fit import Fit, finished
from pmjive.solvers import search
from pmjive.solvers.map import penalised
from pmjive.solvers.map.target import Target
from pmjive.solvers.run import Report
from pmjive.support.parallel import blas_threads


class PointProblem(NamedTuple):
    prepared: Prepared
    structure: Structure
    pilot: State | None  # with sites: the variational fit, which has their noise scales
    init: str | Parameters | None
    options: search.Options
    rng: np.random.Generator
    report: Report

    def maximum(self, options: search.Options) -> point.Maximum:
        given = self.prepared, self.structure, self.pilot, self.init
        return point.maximum(*given, options, self.rng, self.report)


def maximum_likelihood(problem: PointProblem) -> Fit:
    maximum = problem.maximum(problem.options)
    solution = maximum.solution
    record = FitRecord(
        problem.options.method,
        solution.log_likelihood,
        solution.converged,
        solution.kinds,
        solution.traces,
        solution.winner,
        solution.at_floor,
        em_iterations=solution.em_iterations,
    )
    symmetries = dict.fromkeys(problem.structure.groups, orientation.Symmetry())
    return _fit(problem, maximum, solution.parameters, record, symmetries)


def posterior_mode(problem: PointProblem, priors: Priors, given: Priors | None) -> Fit:
    """Of the loadings and the noise. Any sites' effects stay at the likelihood's maximum.

    `priors` are the blocks' part of those that were `given`.
    """
    structure = problem.structure
    options = problem.options
    priors_alone = Target(problem.prepared.of_blocks_alone(), structure, priors, observe=False)
    if all(variables.is_flat(variable) for variable in priors_alone.model.free_RVs):
        return maximum_likelihood(problem)
    penalised.check_has_maximum(priors_alone)
    maximum = problem.maximum(replace(search.ROUGH, n_starts=options.n_starts))
    statistics = maximum.statistics
    target = Target(replace(priors_alone.prepared, statistics=statistics), structure, priors)
    if isinstance(problem.init, Parameters):
        starts = {"fit": problem.init}
    else:
        starts = penalised.starts_from(target, maximum.solution.parameters)
    with blas_threads(statistics.cells):
        ends = [
            penalised.solve(
                target, start, tol=options.tol, max_iter=options.max_iter, report=problem.report
            )
            for start in starts.values()
        ]
    winner = int(np.argmax(np.nan_to_num([run.value for run, _ in ends], nan=-np.inf)))
    run, vector = ends[winner]
    if not np.isfinite(run.value):
        raise FloatingPointError(
            "The posterior density is not finite. Check that your priors allow loadings and noise "
            "of the data's size, and that their density is bounded."
        )
    independent = run.parameters.rotated(target.declared.score_prior.root)
    normalised = statistics.columns.from_features(independent)
    record = FitRecord(
        "map",
        log_likelihood(normalised, statistics),
        run.converged,
        tuple(starts),
        tuple(each.trace for each, _ in ends),
        winner,
        statistics.columns.at_floor(normalised.noise),
        log_prior=float(target.log_prior(vector)[0]),
    )
    fit = _fit(problem, maximum, run.parameters, record, target.symmetries, target.declared.learnt)
    return replace(fit, _given=given)


def _fit(
    problem: PointProblem,
    maximum: point.Maximum,
    parameters: Parameters,
    record: FitRecord,
    symmetries: dict[Group, orientation.Symmetry],
    score_prior: ScorePrior | None = None,
) -> Fit:
    """Orient the parameters, score the subjects and label everything."""

    def rotation(group: Group) -> np.ndarray:
        return orientation.canonical(parameters.loadings[:, group.columns], symmetries[group])

    oriented = parameters.rotated(orientation.by_group(problem.structure, rotation))
    state = maximum.state_at(problem.prepared, problem.structure, oriented, score_prior)
    return Fit(finished(state, problem.prepared), record)
