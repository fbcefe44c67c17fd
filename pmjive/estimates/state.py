"""The numbers and labels that a fit and a posterior have in common."""

from dataclasses import dataclass, replace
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
from pmjive.posterior.draws import Draws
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
    parameters: Parameters  # with the leading dimensions (chain, draw) for a posterior
    n_subjects: int  # with any data
    block_sizes: tuple[int, ...]
    complete: bool
    subjects: Subjects | None  # None if saved without them
    cohort: Cohort | None
    #: Blocks whose likelihood was the user's own, so that the Gaussian conditional is wrong there.
    custom: tuple[int, ...] = ()
    pooled: tuple[int, ...] = ()  # the blocks with pooled noise
    #: A variational fit's posterior, or one with the moments of draws of other families.
    fitted: ParameterPosterior | None = None
    unit: Array | None = None  # (feature): the unit of `fitted`, on the preprocessed scale
    score_prior: ScorePrior | None = None  # that of `parameters`, unless it is the paper's
    sharing: tuple[Sharing, ...] | None = None  # the tests behind ranks that were learnt
    site_sizes: tuple[int, ...] = ()  # the rows with data at each of the study's sites
    block_people: tuple[int, ...] = ()  # in a study, the people who have each block
    outcome: OutcomePosterior | None = None
    draws: Draws | None = None  # of the latent model, where it has more than the marginal one
    #: Whether a potential of the user's own changed the distribution of the subjects' scores.
    reweighted: bool = False

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        structure: Structure,
        parameters: Parameters,
        custom: tuple[int, ...] = (),
    ) -> "State":
        """The state of these parameters, with the subjects yet to be scored."""
        statistics, people = prepared.statistics, list[int]()
        sizes = statistics.block_sizes.tolist()
        if (visits := prepared.cohort.visits) is not None:  # what never changes counts once
            seen = ~np.isnan(prepared.values())
            has = [seen[:, part].any(axis=1) for part in prepared.preprocessing.slices]
            sizes, people = [int(x.sum()) for x in has], [len(set(visits.person[x])) for x in has]
        return cls(
            structure=structure,
            isotropic=prepared.isotropic,
            preprocessing=prepared.preprocessing,
            parameters=parameters,
            n_subjects=statistics.n_subjects,
            block_sizes=tuple(sizes),
            complete=statistics.complete,
            subjects=None,
            cohort=prepared.cohort,
            custom=custom,
            pooled=tuple(k for k, model in enumerate(prepared.noise) if model == "pooled"),
            site_sizes=prepared.site_sizes,
            block_people=tuple(people),
        )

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
        unit = np.ones(len(self.preprocessing.block)) if self.unit is None else self.unit
        return observations_of(self.preprocessing, unit)

    @property
    def has_densities(self) -> bool:
        """Whether each subject's cells have a known density, with the scores integrated out."""
        sampled_without_draws = self.fitted is not None and self.parameters.noise.ndim > 1
        known = not (self.custom or self.reweighted or sampled_without_draws)
        return known and self.preprocessing.closed_form

    @property
    def sparse(self) -> bool:
        return self.fitted is not None and self.fitted.sparse

    @property
    def posterior(self) -> ParameterPosterior:
        """Of the components, whatever the solver: all conditioning and prediction start here."""
        if self.fitted is not None:
            return self.fitted.of_components()
        parameters = self.parameters.flat() if self.parameters.noise.ndim > 1 else self.parameters
        prior = self.score_prior or ScorePrior.standard(self.structure.rank)
        return self._points(parameters, slice(None), prior)

    @property
    def model_noise(self) -> Array:
        """The PyMC model's noise variances; `parameters` has the personal residuals in them."""
        return self._single_noise(self.parameters.noise)

    def at_draw(self, index: int) -> "State":
        """One of a posterior's draws, counted over all chains, as a point estimate."""
        parameters = self.parameters.flat()[index]
        if self.draws is None:
            return replace(self, parameters=parameters)
        prior = self.draws.prior.of(self.draws.rotation[index])
        point = self._points(
            replace(parameters, noise=self._single_noise(parameters.noise)), index, prior
        )
        if self.fitted is not None:
            point = point.with_blocks(
                replace(block, prior=known.prior, residuals=known.residuals, ceiling=known.ceiling)
                for block, known in zip(point.blocks, self.fitted.blocks, strict=True)
            )
        outcome = self.outcome
        if outcome is not None and self.draws.outcome is not None:
            outcome = outcome.at_draw(self.draws.outcome, index)
        return replace(self, parameters=parameters, fitted=point, outcome=outcome, draws=None)

    def each_draw(self) -> list["State"]:
        """Evenly spaced draws of the latent model; or else the state itself."""
        if self.draws is None:
            return [self]
        n_draws = len(self.draws.rotation)
        number = min(n_draws, MIXED_DRAWS)
        return [self.at_draw(i * n_draws // number) for i in range(number)]

    def mixture(self) -> list["State"]:
        """The states whose predictions of the blocks are to be averaged.

        Without `fitted`, `posterior` holds all draws at once, and one state serves.
        """
        return [self] if self.fitted is None else self.each_draw()

    def _points(self, parameters: Parameters, draws: Any, prior: ScorePrior) -> ParameterPosterior:
        """A point estimate or a batch of them, with these of the further `draws`."""
        steps = self.preprocessing
        if self.draws is None:
            coefficients = np.zeros((*parameters.mean.shape, len(steps.term_units)))
            coefficients[..., 0] = parameters.mean
        else:
            coefficients = self.draws.coefficients[draws]
        means, blocks = np.concatenate([coefficients, parameters.loadings], axis=-1), []
        for k, (each, part) in enumerate(zip(self.observations, steps.slices, strict=True)):
            noise = parameters.noise[..., part]
            precision = each.unit**2 / noise if each.gaussian else np.ones(noise.shape)
            blocks.append(
                BlockPosterior(
                    columns=np.arange(means.shape[-1]),
                    mean=means[..., part, :] / each.unit[:, None],
                    axes=np.zeros((means.shape[-1], 0)),
                    spread=np.zeros((len(each.unit), 0)),
                    precision=np.nan_to_num(precision, nan=1.0),  # a custom block may have none
                    own=np.zeros((*noise.shape, 0))
                    if self.draws is None
                    else self.draws.own[k][draws],
                )
            )
        return ParameterPosterior(tuple(blocks), coefficients.shape[-1], prior)

    def _single_noise(self, whole: Array) -> Array:
        if self.preprocessing.study is None:
            return whole
        blocks = zip(
            self.need_fitted().blocks, self.observations, self.preprocessing.slices, strict=True
        )
        return np.concatenate(
            [
                block.single_noise(whole[..., part], each, self.site_sizes)
                for block, each, part in blocks
            ],
            axis=-1,
        )

    def need_fitted(self) -> ParameterPosterior:
        assert self.fitted is not None
        return self.fitted

    def need_outcome(self, what: str) -> OutcomePosterior:
        if self.outcome is None:
            raise NoMeaning(
                f"{what} needs a model with outcome=; give ProJIVE that, and fit again."
            )
        return self.outcome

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
        found = old.features[k].get_indexer(labels)
        if (found < 0).any():
            raise ValueError(
                f"init lacks the features {listing(labels[found < 0])} of block {quote(name)}. "
                "Leave init out."
            )
        rows.append(old.slices[k].start + found)
    chosen, known = np.concatenate(rows), state.parameters
    start = Parameters(known.loadings[chosen][:, columns], known.noise[chosen], known.mean[chosen])
    return start.rescaled(old.scale[old.kept][chosen] / preprocessing.scale[preprocessing.kept])
