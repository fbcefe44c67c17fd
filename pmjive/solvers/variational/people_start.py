"""The start of a fit with people.

Conditioning on whole people is too slow for a search of hundreds of iterations. So the factors are
first sought among rows that have been made nearly independent, and the model itself then prunes
them and learns everything else.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmjive.components.structure import Structure
from pmjive.data.prepare import prepare_like
from pmjive.data.preprocessing.covariates import Covariate
from pmjive.model.level_priors import RepeatedScores, Residuals
from pmjive.model.loading_priors import SparseLoadingPrior
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.variational import levels
from pmjive.solvers.variational.rotation import to_sparse
from pmjive.solvers.variational.sharing import Sharing
from pmjive.solvers.variational.solve import Solver
from pmjive.support.messages import DataWarning, count, warn
from pmjive.support.types import Array

# With so many multiplications in a pass over the people, a fit takes about a minute.
_SLOW_PASS = 5e8


def start(
    solver: Solver, structure: Structure | None
) -> tuple[ParameterPosterior, list[Sharing] | None]:
    """The factors with their priors; and the tests of sharing, unless the `structure` is given."""
    inputs = solver.inputs
    sample = inputs.sample
    _warn_if_slow(solver)
    without_factors, residuals, pilot = as_independent_rows(solver)
    tests = None
    if structure is not None:
        factors = pilot.at(structure).following
        factors = to_sparse(factors) if solver.options.sparse else factors
    else:
        design = sample.with_site_columns(inputs.sampled.n_sites)
        tests = levels.by_level(residuals, sample.has, design, sample.person, solver.options.seed)
        factors = pilot.learn(pilot.without_factors(pilot.inputs.quick), tests)
    solver.notes += pilot.notes

    inputs.expected_rank = factors.rank
    posterior = _with_pilots_factors(solver, without_factors, pilot, factors)
    # A block without pseudo-observations would say nothing in the first pass, and lose its factors.
    inputs.quick.data.settle(posterior)
    search = solver.search(posterior.rank)
    if structure is not None:
        return solver.with_priors(search.run(posterior)), None
    step = search.prune(search.run(posterior, prune=search.alive).following)
    return solver.with_priors(step), tests


def as_independent_rows(solver: Solver) -> tuple[ParameterPosterior, list[Array], Solver]:
    """A fit without factors or people; its residuals; and a solver of those, `decorrelated`."""
    inputs = solver.inputs
    sample = inputs.sample
    as_strangers = inputs.over(sample.ignoring_people())
    without_factors = solver.without_factors(as_strangers)
    solver.ascent.trace.clear()  # those are another model's bounds
    residuals = inputs.residuals(as_strangers, without_factors)
    rows = [
        decorrelated(np.where(np.isnan(values), np.nan, left), sample.person)
        for values, left in zip(sample.values, residuals, strict=True)
    ]
    return without_factors, residuals, _pilot(solver, rows)


def decorrelated(values: Array, person: Array) -> Array:
    """Take from each value a part of its person's mean (Fuller and Battese, 1973).

    That part, ``1 - 1 / sqrt(1 + n rho)`` for n visits, makes rows independent if people's levels
    have rho times the variance of their visits. The block's rho is its features' median, by
    moments.
    """
    groups = pd.DataFrame(values).groupby(person)
    means = groups.transform("mean").to_numpy()
    n_visits = groups.transform("count").to_numpy()
    degrees = np.nansum(1 - 1 / (n_visits + 0 * values), axis=0)
    repeated = degrees > 0
    if not repeated.any():
        return values
    within = np.nansum(np.square(values - means), axis=0)[repeated] / degrees[repeated]
    total = np.nanvar(values[:, repeated], axis=0)
    rho = max(float(np.median(total / np.maximum(within, 1e-12))) - 1, 0)
    return np.asarray(values - means * (1 - 1 / np.sqrt(1 + n_visits * rho)) * repeated)


def _warn_if_slow(solver: Solver) -> None:
    """Each feature inverts a matrix over a person's visits, once for each distinct schedule."""
    sample = solver.inputs.sample
    assert sample.visits is not None
    steps = solver.prepared.preprocessing
    shared = not steps.codings and not steps.censored and solver.prepared.statistics.complete
    work = 0.0
    for rows in sample.visits.by_person():
        n_schedules = len(np.unique(sample.visits.elapsed[rows], axis=0)) if shared else len(rows)
        work += n_schedules * float(rows.shape[1]) ** 3 * len(solver.inputs.unit)
    if work > _SLOW_PASS:
        most = count(int(np.bincount(sample.person).max()), "row")
        warn(
            f"This fit may take a minute or far longer: a person has up to {most}, and the cost "
            "is cubic in those. To shorten it, average the rows that lie close in time, or round "
            "the times so that people have the same. If these are groups of people, use site=.",
            DataWarning,
        )


def _pilot(solver: Solver, values: list[Array]) -> Solver:
    """A solver of independent Gaussian rows with these values, the same design and sites."""
    steps = solver.prepared.preprocessing
    design = solver.inputs.sample.design
    cohort = solver.inputs.sampled
    has_sites = cohort.n_sites > 0
    cohort = replace(
        cohort,
        features=tuple(steps.features),
        matrices=tuple(values),
        positions=(None,) * len(values),
        design=design,
        offsets=None,
        limits=None,
        predictors=None,
        visits=cohort.need_visits().sites_alone() if has_sites else None,
    )
    steps = replace(
        steps,
        encoding=tuple(Covariate(i) for i in range(1, design.shape[1])),
        scaled=False,
        codings={},
        study=steps.need_study().sites_alone(cohort.shape[1]) if has_sites else None,
        outcome=None,
        predictors=(),
    )
    prepared = prepare_like(cohort, steps, ("pooled",) * len(values))
    return Solver(prepared, solver.options, solver.ascent.report)


def _with_pilots_factors(
    solver: Solver, without_factors: ParameterPosterior, pilot: Solver, factors: ParameterPosterior
) -> ParameterPosterior:
    """The fit without factors, with the pilot's loadings, and every level's share the same."""
    q = without_factors.n_terms
    design = solver.prepared.preprocessing.design
    pilot_steps = pilot.prepared.preprocessing
    block_sizes = solver.inputs.sample.has.sum(axis=0)
    blocks = []
    for k, (block, other) in enumerate(zip(without_factors.blocks, factors.blocks, strict=True)):
        kept = pilot_steps.kept[pilot_steps.all_slices[k]]
        # The pilot's values were in units of the noise, and it standardised them again.
        unit = np.sqrt(block_sizes[k] / block.information[kept])
        unit = (unit * pilot.inputs.unit[pilot_steps.slices[k]])[:, None]
        loadings = np.zeros((len(kept), len(other.columns) - q))
        variance = np.zeros(loadings.shape)
        loadings[kept] = other.mean[:, q:] * unit
        variance[kept] = other.variance[:, q:] * unit**2
        precision = block.precision.copy()
        if solver.inputs.observations[k].gaussian:
            precision[kept] = other.precision / unit[:, 0] ** 2
        prior_variance = np.r_[block.prior.variance, other.prior.variance[q:] * np.mean(unit**2)]
        prior = replace(other.prior, variance=prior_variance)
        if isinstance(prior, SparseLoadingPrior):
            prior = replace(prior, slab=np.r_[np.ones(q), prior.slab[q:]])
        residuals = Residuals.start(len(kept), len(design.levels) - 1, len(design.sites))
        block = block.extended(other.columns[q:], loadings, variance)
        blocks.append(replace(block, precision=precision, prior=prior, residuals=residuals))
    scores = RepeatedScores.equal(factors.rank, len(design.levels))
    return ParameterPosterior(tuple(blocks), q, scores)
