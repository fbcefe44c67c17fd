"""From prepared data to a labelled result: the steps between the solvers and the results."""

from dataclasses import replace

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.estimates.records import FitRecord
from pmjive.model import variables
from pmjive.model.likelihood import log_likelihood
from pmjive.results.fit import Fit, make_fit
from pmjive.solvers import search
from pmjive.solvers.map import penalised
from pmjive.solvers.map.target import Target
from pmjive.solvers.run import Report
from pmjive.support.parallel import blas_threads


def maximum_likelihood(
    prepared: Prepared,
    structure: Structure,
    init: str | Parameters | None,
    options: search.Options,
    rng: np.random.Generator,
    report: Report,
) -> Fit:
    found = search.maximise(prepared.statistics, structure, init, options, rng, report)
    record = FitRecord(
        options.method,
        found.log_likelihood,
        found.converged,
        found.kinds,
        found.traces,
        found.winner,
        found.at_floor,
        em_iterations=found.em_iterations,
    )
    return make_fit(prepared, structure, found.parameters, record)


def posterior_mode(
    target: Target,
    init: str | Parameters | None,
    options: search.Options,
    rng: np.random.Generator,
    report: Report,
) -> Fit:
    prepared, structure, statistics = target.prepared, target.structure, target.prepared.statistics
    if all(variables.is_flat(variable) for variable in target.model.free_RVs):
        return maximum_likelihood(prepared, structure, init, options, rng, report)
    penalised.check_has_maximum(target)
    if isinstance(init, Parameters):
        starts = {"fit": init}
    else:
        rough = replace(search.ROUGH, n_starts=options.n_starts)
        fitted = search.maximise(statistics, structure, init, rough, rng, report).parameters
        starts = penalised.starts_from(target, fitted)
    with blas_threads(statistics.cells):
        ends = [
            penalised.solve(
                target, start, tol=options.tol, max_iter=options.max_iter, report=report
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
    return make_fit(
        prepared, structure, run.parameters, record, target.symmetries, target.declared.learnt
    )
