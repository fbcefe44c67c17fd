"""The numbers and labels that a fit and a posterior have in common."""

from dataclasses import dataclass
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
from pmjive.posterior.outcome import OutcomePosterior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.solvers.variational.sharing import Sharing
from pmjive.support.messages import NoMeaning, listing, quote
from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class Subjects:
    """What a result knows of each subject. The arrays are lazy where the blocks are."""

    labels: pd.Index
    availability: Array  # (subject, block)
    scores: Any  # (..., subject, component)
    scores_sd: Any  # (..., subject, component)
    log_likelihood: Any  # (..., subject)
    labelled: bool = True  # False after a fit to arrays, whose labels are positions

    @property
    def roster(self) -> Roster:
        return Roster("The fit", self.labels, self.labelled)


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
    def sparse(self) -> bool:
        return self.fitted is not None and self.fitted.sparse

    @property
    def posterior(self) -> ParameterPosterior:
        """Of the components, whatever the solver: all conditioning and prediction start here."""
        if self.fitted is not None:
            return self.fitted.of_components()
        steps, rank, blocks = self.preprocessing, self.structure.rank, []
        q, found = len(steps.term_units), self.parameters
        found = found.flat() if found.noise.ndim > 1 else found
        for each, part in zip(self.observations, steps.slices, strict=True):
            mean = np.zeros((*found.noise[..., part].shape, q + rank))
            mean[..., 0], mean[..., q:] = found.mean[..., part], found.loadings[..., part, :]
            precision = np.nan_to_num(each.unit**2 / found.noise[..., part], nan=1.0)
            mean, none = mean / each.unit[:, None], np.zeros((len(each.unit), 0))
            every, axes = np.arange(q + rank), np.zeros((q + rank, 0))
            blocks.append(BlockPosterior(every, mean, axes, none, precision, own=none))
        return ParameterPosterior(tuple(blocks), q, self.score_prior or ScorePrior.standard(rank))

    @property
    def model_noise(self) -> Array:
        """The PyMC model's noise variances; `parameters` has the personal residuals in them."""
        steps = self.preprocessing
        if steps.study is None:
            return self.parameters.noise
        blocks = self.need_fitted().blocks
        noise: Array = self.parameters.noise / np.concatenate(
            [x.residuals.total(self.site_sizes) for x in blocks]
        )
        return noise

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
