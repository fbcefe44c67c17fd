"""The numbers and labels that a fit and a posterior have in common."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.matching import Roster
from pmjive.model.observation import Observation, observations_of
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.effects import Effects
from pmjive.posterior.outcome import OutcomePosterior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.solvers.variational.sharing import Sharing
from pmjive.support.messages import NoMeaning, listing, quote
from pmjive.support.types import Array

#: Where each draw is conditioned on by itself, predictions average over at most this many. Their
#: Monte Carlo error is then 7% of the part of their spread that comes from the parameters.
MIXED_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Subjects:
    """What a result knows of each subject. The arrays are lazy where the blocks are."""

    labels: pd.Index
    availability: Array  # (subject, block)
    scores: Any  # (..., subject, component)
    scores_sd: Any  # (..., subject, component)
    log_likelihood: Any  # (..., subject)
    labelled: bool = True  # False after a fit to arrays, whose labels are positions


@dataclass(frozen=True, eq=False)
class State:
    structure: Structure
    isotropic: tuple[bool, ...]
    preprocessing: Preprocessing
    posterior: ParameterPosterior  # from any solver; all conditioning and reporting start here
    unit: Array  # (feature): that of `posterior`, on the preprocessed scale
    n_subjects: int  # with any data
    block_sizes: tuple[int, ...]  # the rows that have each block
    block_people: tuple[int, ...]
    complete: bool
    subjects: Subjects | None  # None if saved without them
    cohort: Cohort | None
    n_chains: int = 0  # 0 for a fit
    #: Blocks whose likelihood was the user's own, so that the Gaussian conditional is wrong there.
    custom: tuple[int, ...] = ()
    pooled: tuple[int, ...] = ()  # the blocks with pooled noise
    sharing: tuple[Sharing, ...] | None = None  # the tests behind ranks that were learnt
    max_rank: int | None = None  # and the user's limit on those
    site_sizes: tuple[int, ...] = ()  # the rows with data at each site
    outcome: OutcomePosterior | None = None
    effects: Effects | None = None  # with predictors
    #: Whether a potential of the user's own changed the distribution of the subjects' scores.
    reweighted: bool = False
    #: Files before format 4 kept only these draws of the latent model. `posterior` is then the
    #: normal distribution with all draws' moments that they hold.
    stored_draws: Parameters | None = None

    @classmethod
    def of(
        cls, prepared: Prepared, structure: Structure, posterior: ParameterPosterior, unit: Array
    ) -> "State":
        """With the subjects yet to be scored."""
        block_sizes, block_people = prepared.block_counts()
        return cls(
            structure=structure,
            isotropic=prepared.isotropic,
            preprocessing=prepared.preprocessing,
            posterior=posterior,
            unit=unit,
            n_subjects=prepared.statistics.n_subjects,
            block_sizes=block_sizes,
            block_people=block_people,
            complete=prepared.statistics.complete,
            subjects=None,
            cohort=prepared.cohort,
            pooled=tuple(k for k, model in enumerate(prepared.noise) if model == "pooled"),
            site_sizes=prepared.site_sizes,
        )

    @classmethod
    def at(
        cls,
        prepared: Prepared,
        structure: Structure,
        parameters: Parameters,
        prior: ScorePrior | None = None,
    ) -> "State":
        """The state of a point estimate, or of draws by chain."""
        posterior = posterior_at(parameters, structure, prepared.preprocessing, prior)
        state = cls.of(prepared, structure, posterior, np.ones(parameters.noise.shape[-1]))
        return replace(state, n_chains=n_chains_of(parameters))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Pickles of the first release hold the parameters in place of their posterior."""
        if "posterior" not in fields:
            parameters = fields.pop("parameters")
            fields["posterior"] = posterior_at(
                parameters, fields["structure"], fields["preprocessing"]
            )
            fields["unit"] = np.ones(parameters.noise.shape[-1])
            fields["n_chains"] = n_chains_of(parameters)
            fields["block_people"] = fields["block_sizes"]
        vars(self).update(fields)

    @cached_property
    def parameters(self) -> Parameters:
        """What is reported: the components' on the preprocessed scale, as means or by chain.

        The noise is all the variance that the components leave, personal residuals included.
        """
        if self.stored_draws is not None:
            return self.stored_draws
        posterior = self.posterior
        loadings = posterior.component_loadings()
        loadings *= self.unit[:, None]
        noise = []
        levels = []
        for block, observation in zip(posterior.blocks, self.observations, strict=True):
            factor, added = self._personal_noise(block, observation)
            single = block.noise_variance * observation.unit**2
            if block.latent_noise is not None:
                single = np.broadcast_to(block.latent_noise, single.shape)
            noise.append(single * factor + added)
            levels.append(
                block.mean[..., 0] * observation.unit if block.level is None else block.level
            )
        arrays = loadings, np.concatenate(noise, axis=-1), np.concatenate(levels, axis=-1)
        if not self.n_chains:
            return Parameters(*arrays)
        by_chain = self.n_chains, posterior.n_draws // self.n_chains
        return Parameters(*(x.reshape(*by_chain, *x.shape[1:]) for x in arrays))

    @property
    def model_noise(self) -> Array:
        """The PyMC model's noise variances, which are those of a single measurement."""
        blocks = zip(
            self.posterior.blocks, self.observations, self.preprocessing.slices, strict=True
        )
        parts = []
        for block, observation, part in blocks:
            factor, added = self._personal_noise(block, observation)
            parts.append((self.parameters.noise[..., part] - added) / factor)
        return np.concatenate(parts, axis=-1)

    @property
    def score_prior(self) -> ScorePrior:
        """That of a fit's components."""
        return self.posterior.prior.of(self.posterior.change)

    @property
    def noise(self) -> tuple[str, ...]:
        """Each block's model, as in `Prepared`."""
        special = dict.fromkeys(self.pooled, "pooled")
        special |= dict.fromkeys(self.preprocessing.codings, "family")
        return tuple(
            special.get(k, "isotropic" if tied else "diagonal")
            for k, tied in enumerate(self.isotropic)
        )

    @property
    def observations(self) -> list[Observation]:
        return observations_of(self.preprocessing, self.unit)

    @property
    def has_densities(self) -> bool:
        """Whether each subject's cells have a known density, with the scores integrated out."""
        known = not self.custom and not self.reweighted and self.stored_draws is None
        return known and self.preprocessing.integrable

    def at_draw(self, index: int) -> "State":
        """One of a posterior's draws, counted over all chains, as a point estimate."""
        outcome = None if self.outcome is None else self.outcome.at_draw(index)
        return replace(self, posterior=self.posterior.draws(index), outcome=outcome, n_chains=0)

    def each_draw(self) -> list["State"]:
        """Evenly spaced draws of a mixture; or else the state itself."""
        n_draws = self.posterior.n_draws
        if not n_draws:
            return [self]
        number = min(n_draws, MIXED_DRAWS)
        return [self.at_draw(i * n_draws // number) for i in range(number)]

    def rotated(self, matrix: Array) -> "State":
        """A fit's, with its components times a `matrix` that is orthogonal within each group."""
        posterior = self.posterior
        if posterior.basis is None:
            change = np.eye(posterior.size)
            change[posterior.n_terms :, posterior.n_terms :] = matrix
            posterior = replace(
                posterior.transformed(change), prior=posterior.prior.with_mean_mapped(matrix.T)
            )
        else:
            posterior = replace(posterior, basis=posterior.basis @ matrix)
        outcome = None if self.outcome is None else self.outcome.rotated(matrix)
        effects = None if self.effects is None else self.effects.rotated(matrix)
        return replace(self, posterior=posterior, outcome=outcome, effects=effects)

    def _personal_noise(self, block: BlockPosterior, observation: Observation) -> tuple[Any, Any]:
        """The factor and the term that take one measurement's noise variance to the whole.

        Personal variances are multiples of a Gaussian block's noise, and otherwise of the squared
        unit of the linear predictor.
        """
        if observation.gaussian:
            return block.residuals.total(self.site_sizes), 0.0
        return 1.0, observation.unit**2 * block.residuals.personal.sum(axis=1)

    def need_outcome(self, what: str) -> OutcomePosterior:
        if self.outcome is None:
            raise NoMeaning(
                f"{what} needs a model with outcome=; give ProJIVE that, and fit again."
            )
        return self.outcome

    def need_effects(self, what: str) -> Effects:
        if self.effects is None:
            raise NoMeaning(
                f"{what} needs a model with predictors=; give ProJIVE that, and fit again."
            )
        return self.effects

    def need_subjects(self, what: str) -> Subjects:
        if self.subjects is None:
            raise ValueError(
                f"{what} needs the subjects, but this result was saved with "
                "include_subjects=False. Use transform or predict on their data."
            )
        return self.subjects

    def roster(self, what: str) -> Roster:
        subjects = self.need_subjects(what)
        person = None if self.cohort is None else self.cohort.roster.person
        return Roster("The fit", subjects.labels, subjects.labelled, person)

    def need_cohort(self, what: str) -> Cohort:
        if self.cohort is None:
            self.need_subjects(what)
            raise ValueError(
                f"{what} needs the subjects' data, which is not saved with a fit to Dask arrays. "
                "Call it before saving, or refit with init= set to this fit."
            )
        return self.cohort

    def informed(self, what: str) -> Array:
        """(subject, component): False where the score is only the prior's, for want of data."""
        has: Array = (self.need_subjects(what).availability > 0) @ self.structure.mask
        return has

    def values(self, what: str) -> Array:
        """Every subject's preprocessed features, NaN where missing."""
        return self.preprocessing.forward(*self.need_cohort(what).whole()[:2])


def n_chains_of(parameters: Parameters) -> int:
    return len(parameters.noise) if parameters.noise.ndim > 1 else 0


def posterior_at(
    parameters: Parameters,
    structure: Structure,
    steps: Preprocessing,
    prior: ScorePrior | None = None,
) -> ParameterPosterior:
    """A point estimate or draws, in a unit of 1, of features that least squares has adjusted."""
    parameters = parameters.flat() if parameters.noise.ndim > 1 else parameters
    q = steps.design.n_columns
    blocks = []
    for part, loads in zip(steps.slices, structure.mask, strict=True):
        on_design = np.zeros((*parameters.mean[..., part].shape, q))
        on_design[..., 0] = parameters.mean[..., part]
        mean = np.concatenate([on_design, parameters.loadings[..., part, :][..., loads]], axis=-1)
        columns = np.concatenate([np.arange(q), q + np.flatnonzero(loads)])
        blocks.append(BlockPosterior.at(columns, mean, 1 / parameters.noise[..., part]))
    return ParameterPosterior(tuple(blocks), q, prior or ScorePrior.standard(structure.rank))


def parameters_for(state: State, structure: Structure, preprocessing: Preprocessing) -> Parameters:
    """An earlier fit's parameters as a start for a model of the same features, in any order."""
    old = state.preprocessing
    if set(old.names) != set(structure.names):
        raise ValueError(
            f"init is a fit of the blocks {listing(old.names)}, but this model has "
            f"{listing(structure.names)}. Leave init out."
        )
    source = [old.names.index(name) for name in structure.names]
    groups = {frozenset(group.blocks): group for group in state.structure.groups}
    wanted = [(frozenset(source[k] for k in g.blocks), g.rank) for g in structure.groups]
    if set(wanted) != {(blocks, group.rank) for blocks, group in groups.items()}:
        raise ValueError("init is a fit with other ranks than this model's. Leave init out.")
    columns = [c for blocks, _ in wanted for c in range(structure.rank)[groups[blocks].columns]]
    rows = []
    for name, labels, k in zip(structure.names, preprocessing.features, source, strict=True):
        positions = old.features[k].get_indexer(labels)
        if (positions < 0).any():
            raise ValueError(
                f"init lacks the features {listing(labels[positions < 0])} of block {quote(name)}. "
                "Leave init out."
            )
        rows.append(old.slices[k].start + positions)
    chosen = np.concatenate(rows)
    loadings = state.parameters.loadings[chosen][:, columns]
    start = Parameters(loadings, state.model_noise[chosen], state.parameters.mean[chosen])
    return start.rescaled(old.scale[old.kept][chosen] / preprocessing.scale[preprocessing.kept])
