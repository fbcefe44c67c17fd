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
from pmjive.solvers.variational.belief import Belief
from pmjive.solvers.variational.links import Sharing
from pmjive.support.messages import listing, quote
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
    #: Predictions use this if there is one: a variational fit's, or one like a posterior's draws.
    belief: Belief | None = None
    unit: Array | None = None  # (feature): the belief's unit, on the preprocessed scale
    sharing: tuple[Sharing, ...] | None = None  # the tests behind ranks that were learnt

    @classmethod
    def of(
        cls,
        prepared: Prepared,
        structure: Structure,
        parameters: Parameters,
        custom: tuple[int, ...] = (),
    ) -> "State":
        """The state of these parameters, with the subjects yet to be scored."""
        statistics = prepared.statistics
        return cls(
            structure=structure,
            isotropic=prepared.isotropic,
            preprocessing=prepared.preprocessing,
            parameters=parameters,
            n_subjects=statistics.n_subjects,
            block_sizes=tuple(statistics.block_sizes.tolist()),
            complete=statistics.complete,
            subjects=None,
            cohort=prepared.cohort,
            custom=custom,
            pooled=tuple(k for k, model in enumerate(prepared.noise) if model == "pooled"),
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
        assert self.unit is not None
        return observations_of(self.preprocessing, self.unit)

    def need_belief(self) -> Belief:
        assert self.belief is not None
        return self.belief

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
