"""From prepared data to a labelled result: the steps between the solvers and the results."""

from dataclasses import replace

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.statistics.streamed import Streamed
from pmjive.estimates import alignment
from pmjive.estimates.records import FitRecord
from pmjive.estimates.state import State
from pmjive.model import variables
from pmjive.model.likelihood import log_likelihood
from pmjive.results.fit import Fit, make_fit
from pmjive.results.posterior import Posterior, judged
from pmjive.solvers import search
from pmjive.solvers.map import penalised
from pmjive.solvers.map.target import Target
from pmjive.solvers.nuts import chains
from pmjive.solvers.nuts import sampling as nuts
from pmjive.solvers.run import Report
from pmjive.support import memory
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
    normalised = statistics.columns.from_features(run.parameters)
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
    return make_fit(prepared, structure, run.parameters, record, target.symmetries)


def posterior(
    target: Target,
    init: Parameters | None,
    settings: chains.Settings,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> Posterior:
    prepared, structure, model = target.prepared, target.structure, target.model
    nuts.check_proper(target)
    if isinstance(prepared.statistics, Streamed):
        raise ValueError(
            "These data are read in passes, and NUTS would need some 100,000 of them. Use fit(), "
            "or sample a subset of the subjects or features."
        )
    n, p = prepared.cohort.shape
    memory.require(
        settings.chains * settings.draws * (structure.rank + 1) * (3 * n + 6 * p),
        "The draws of the loadings and scores",
        "Lower draws or chains, or sample a subset of the subjects and transform the rest.",
    )
    if init is None:
        init = search.rough_fit(prepared.statistics, structure, rng)
    draws = nuts.sample(target, init, settings, rng, progressbar)
    positive = [x.name for x in model.free_RVs if model.rvs_to_transforms[x] is not None]
    state, others, _ = alignment.aligned(
        State.of(prepared, structure, draws.parameters),
        prepared.statistics.columns.unit,
        target.symmetries,
        draws.others,
        positive,
    )
    state = alignment.with_subjects(state, prepared.availability, rng)
    return judged(state, f"NUTS, {settings.sampler}", draws.sample_stats, others)
