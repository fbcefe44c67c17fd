"""From a fit to aligned draws of its posterior, by Gibbs sampling."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pmjive.backend.compat import interpreted
from pmjive.components.structure import Group, Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.subjects.cohort import Cohort
from pmjive.estimates import alignment, gibbs_start, latent
from pmjive.estimates.state import State
from pmjive.model.evaluation import PriorDensities, by_draw, labelled_draws
from pmjive.model.generative import generate
from pmjive.model.priors import Priors
from pmjive.model.variables import declare
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.gibbs import chains
from pmjive.solvers.gibbs.chains import GibbsSettings, Kept
from pmjive.solvers.gibbs.draw import BlockDraw
from pmjive.solvers.gibbs.points import PointSweeps
from pmjive.solvers.gibbs.reading import Reading
from pmjive.solvers.map.target import Target
from pmjive.solvers.nuts.sampling import check_proper
from pmjive.support import memory
from pmjive.support.messages import ConvergenceWarning, count, warn
from pmjive.support.types import Array

#: R-hat and the effective size need this many draws of each chain.
FEWEST_DRAWS = 8
# The working copies of the cells that one chain makes.
_CELL_COPIES = 4


class GibbsDraws(NamedTuple):
    state: State
    sampler: str
    sample_stats: xr.Dataset
    others: xr.Dataset
    log_prior: xr.Dataset


def numbers_per_draw(cohort: Cohort, steps: Preprocessing, structure: Structure) -> int:
    """About what a posterior takes at its peak: two copies of the loadings, and three of scores."""
    n_rows, n_features = cohort.shape
    size = structure.rank + len(steps.design.terms)
    return size * (2 * n_features + 3 * n_rows + 4 * structure.rank)


def sample(
    prepared: Prepared,
    fit: State,
    priors: Priors,
    settings: GibbsSettings,
    rng: np.random.Generator,
    progressbar: bool | None,
) -> GibbsDraws:
    """`fit` is of these data."""
    n_rows, n_features = prepared.cohort.shape
    memory.require(
        _CELL_COPIES * (settings.chains + 1) * n_rows * n_features,
        "The chains' copies of the cells",
        "Lower chains, or sample a fit to a subset of the subjects and transform the rest.",
    )
    target = Target(prepared, fit.structure, priors, observe=False)
    check_proper(target)
    with interpreted(), pm.Model(model=None) as model:
        declared = declare(prepared, fit.structure, priors)
        sweeps = PointSweeps(Reading(model, declared, generate(declared).scores))
    started = gibbs_start.chains(sweeps, target, fit, rng.spawn(settings.chains))
    store = Store(sweeps, settings, started[0].kept())
    try:
        chains.run(started, settings, store.keep, progressbar)
    except KeyboardInterrupt:
        if store.n_draws < FEWEST_DRAWS:
            raise
        warn(
            f"Sampling was interrupted, so each chain has {count(store.n_draws, 'draw')} of the "
            f"{settings.draws:,} that you asked for.",
            ConvergenceWarning,
        )
    return _aligned(store, target, fit, rng)


class Store:
    """The draws so far, in arrays that are made once. Their keys are a kind and a name."""

    def __init__(self, sweeps: PointSweeps, settings: GibbsSettings, example: Kept) -> None:
        self.sweeps = sweeps
        reading = sweeps.reading
        declared = reading.declared
        parameters = declared.parameters(reading.model, reading.scores.values())
        of_families = [x for own in declared.own.values() for x in own.values()]
        self._densities = PriorDensities(reading.model, parameters, of_families)
        reported = {slot.variable.name for block in reading.blocks for slot in block.slots}
        for by_block in (declared.slopes, declared.effects, declared.direct):
            reported -= {variable.name for variable in by_block.values()}
        reported |= declared.variable_names
        self._others = [x.name for x in parameters if x.name not in reported]
        self._counts = np.zeros(settings.chains, dtype=int)
        first = self._arrays(example)
        of_others = sum(np.size(x) for (kind, _), x in first.items() if kind == "others")
        prepared = declared.prepared
        per_draw = numbers_per_draw(prepared.cohort, prepared.preprocessing, declared.structure)
        per_draw += 2 * of_others
        memory.require(
            settings.chains * settings.draws * per_draw,
            f"{count(settings.chains, 'chain')} of {count(settings.draws, 'draw')}",
            "Lower draws, and raise thin as much: the chains then run as long, and keep less.",
        )
        shape = settings.chains, settings.draws
        self._all = {
            key: np.empty(shape + np.shape(x), np.asarray(x).dtype) for key, x in first.items()
        }

    @property
    def n_draws(self) -> int:
        return int(self._counts.min())

    def keep(self, chain: int, kept: Kept) -> None:
        if not all(np.isfinite(block.coefficients).all() for block in kept.draw.blocks):
            raise FloatingPointError(
                "A chain reached values that are not finite. Check that your priors are proper and "
                "allow loadings and noise of the data's size."
            )
        for key, array in self._arrays(kept).items():
            self._all[key][chain, self._counts[chain]] = array
        self._counts[chain] += 1

    def of(self, kind: str) -> dict[str, Array]:
        """By name, (chain, draw, ...)."""
        return {name: x[:, : self.n_draws] for (of, name), x in self._all.items() if of == kind}

    def _arrays(self, kept: Kept) -> dict[tuple[str, str], Array]:
        drawn = self.sweeps.variables.parameters(kept.draw)
        values = {variable.name: x for variable, x in drawn.items()} | kept.held
        densities, derived = self._densities.at(values)
        by_kind: dict[str, Mapping[str, Array]] = {
            "log_prior": densities,
            "others": {name: values[name] for name in self._others} | derived,
            "latent": {"scores": kept.draw.scores},
            "sample_stats": {"diverging": np.array(kept.diverging)},
        }
        for k, block in enumerate(kept.draw.blocks):
            by_kind[f"block {k}"] = {
                x: getattr(block, x) for x in ("coefficients", "precision", "own")
            }
        return {(kind, name): x for kind, arrays in by_kind.items() for name, x in arrays.items()}


def _aligned(store: Store, target: Target, fit: State, rng: np.random.Generator) -> GibbsDraws:
    """Each draw's components are rotated, as far as their prior allows, towards the fit's."""
    reading = store.sweeps.reading
    layout = reading.layout
    declared = reading.declared
    prepared = declared.prepared
    structure = declared.structure
    blocks = []
    for k in range(len(layout.blocks)):
        coefficients, precision, own = map(_end_to_end, store.of(f"block {k}").values())
        blocks.append(layout.block_posterior(k, BlockDraw(coefficients, precision, own)))
    scores = store.of("latent")["scores"]

    def loadings_of(group: Group) -> Array:
        tables = []
        for k in group.blocks:
            change = layout.to_factors[layout.blocks[k].factors, group.columns]
            tables.append(blocks[k].mean[..., layout.n_columns :] @ change)
            tables[-1] *= layout.observations[k].unit[:, None]
        return np.concatenate(tables, axis=1).reshape(*scores.shape[:2], -1, group.rank)

    symmetries = alignment.symmetries(target)
    rotations = alignment.aligning(
        loadings_of, scores.shape[:2], prepared, structure, symmetries, fit.parameters.loadings
    )
    others = labelled_draws(reading.model, store.of("others"))
    others = alignment.rotated_along(others, structure, rotations, target.scales)
    prior = declared.score_prior.mapped(layout.to_factors)
    basis = layout.to_factors @ _end_to_end(rotations)
    posterior = ParameterPosterior(tuple(blocks), layout.n_columns, prior, basis)
    sampled = {str(name): _end_to_end(array.values) for name, array in others.items()}
    state = latent.state_with(declared, posterior, len(scores), sampled)
    scores = scores @ (layout.to_components.T @ rotations)
    state = alignment.with_subjects(state, prepared.availability, rng, scores)
    by_nuts = bool(store.sweeps.held)
    return GibbsDraws(
        state=replace(state, sharing=fit.sharing, max_rank=fit.max_rank),
        sampler="Gibbs, with NUTS for your priors" if by_nuts else "Gibbs",
        sample_stats=by_draw(store.of("sample_stats") if by_nuts else {}),
        others=others,
        log_prior=by_draw(store.of("log_prior")),
    )


def _end_to_end(by_chain: Array) -> Array:
    return by_chain.reshape(by_chain.shape[0] * by_chain.shape[1], *by_chain.shape[2:])
