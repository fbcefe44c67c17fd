"""From a problem to a labelled posterior, by NUTS on the marginal or latent model, or by Gibbs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pmjive.backend.compat import inference_data, interpreted
from pmjive.components.parameters import Parameters
from pmjive.data.statistics.streamed import Streamed
from pmjive.estimates import alignment
from pmjive.estimates.state import State, parameters_for
from pmjive.front.fitting import FitRequest
from pmjive.front.problem import Problem
from pmjive.front.submodel import Submodel
from pmjive.model.priors import Priors
from pmjive.results import sampling as gibbs
from pmjive.results.fit import Fit
from pmjive.results.posterior import Posterior, judged
from pmjive.solvers import search
from pmjive.solvers.gibbs.chains import GibbsSettings
from pmjive.solvers.map.target import Target
from pmjive.solvers.nuts import chains, latent
from pmjive.solvers.nuts import sampling as nuts
from pmjive.support import memory


def sample(
    problem: Problem,
    priors: Priors | None,
    init: Fit | None,
    options: Mapping[str, Any],
    rng: np.random.Generator,
    progressbar: bool | None,
) -> Posterior:
    prepared = problem.prepared
    if isinstance(prepared.statistics, Streamed) and prepared.preprocessing.marginal:
        raise ValueError(
            "These data are read in passes, and NUTS would need some 100,000 of them. Use fit(), "
            "sampler='gibbs', or a subset of the subjects or features."
        )
    structure = problem.structure(progressbar)
    priors = problem.priors(priors)
    steps = prepared.preprocessing
    target = Target(prepared, structure, priors, observe=steps.marginal)
    settings = nuts.settings(target, **options)
    nuts.check_proper(target)
    n, p = prepared.cohort.shape
    memory.require(
        settings.chains * settings.draws * (structure.rank + 1) * (3 * n + 6 * p),
        "The draws of the loadings and scores",
        "Lower draws or chains, or sample a subset of the subjects and transform the rest.",
    )
    if init is None and not problem.classic:
        init = problem.pilot()
    if steps.marginal:
        start = None if init is None else parameters_for(init._state, structure, steps)
        return problem.marked(_marginal(target, start, settings, rng, progressbar))
    with interpreted(), pm.Model(model=None) as model:
        part = Submodel(problem, priors, True, ())
    draws, stats = latent.sample(model, part._initvals(init), settings, rng, progressbar)
    trace = inference_data({"posterior": draws, "sample_stats": stats})
    return part._posterior(trace, (), rng, f"NUTS, {settings.sampler}, latent model")


def by_gibbs(
    problem: Problem,
    priors: Priors | None,
    init: Fit | None,
    options: GibbsSettings,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> Posterior:
    """The model and the priors of `sample`, from the model's own fit or from `init`."""
    if init is None:
        init = FitRequest("em").run(problem) if problem.classic else problem.pilot(progressbar)
    elif not problem.has_fitted(init):
        raise ValueError(
            "Gibbs sampling starts from a fit's scores, so init must be a fit of this model, with "
            "its subjects. Leave init out."
        )
    priors = problem.priors(priors)
    posterior = gibbs.posterior(problem.prepared, init._state, priors, options, rng, progressbar)
    return problem.marked(posterior)


def _marginal(
    target: Target,
    init: Parameters | None,
    settings: chains.Settings,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> Posterior:
    prepared = target.prepared
    structure = target.structure
    if init is None:
        init = search.rough_fit(prepared.statistics, structure, rng)
    draws = nuts.sample(target, init, settings, rng, progressbar)
    rotations = alignment.aligning_parameters(
        draws.parameters, prepared, structure, target.symmetries
    )
    aligned = draws.parameters.rotated(rotations)
    state = State.at(prepared, structure, aligned, target.declared.learnt)
    others = alignment.rotated_along(draws.others, structure, rotations, target.scales)
    state = alignment.with_subjects(state, prepared.availability, rng)
    return judged(state, f"NUTS, {settings.sampler}", draws.sample_stats, others, draws.log_prior)
