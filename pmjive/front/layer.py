"""What a user added to ProJIVE in their own PyMC model, and what that means for the result.

The layer's *terms* are the parts of the model's log density that the user wrote and that involve
data or our variables: observed variables, potentials, and free variables that depend on ours.
Aligning the draws rotates the scores and loadings, so the user's variables must move in whatever
way leaves those terms as they are. That is found by evaluating them.
"""

from collections.abc import Callable, Collection, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors

from pmjive.backend.compat import interpret, interpreted
from pmjive.data.reading.tables import plain_index
from pmjive.estimates import alignment
from pmjive.model.names import CHAIN, DRAW, Names
from pmjive.model.supports import never_negative
from pmjive.model.variables import Declared, unwrapped
from pmjive.support import memory
from pmjive.support.messages import DataWarning, listing, warn
from pmjive.support.types import Array, Tensor

# The terms are compared before and after the rotation in about this many draws of each chain.
_CHECKED_DRAWS = 10


class DensityTerm(NamedTuple):
    variable: Tensor
    inputs: list[str]  # the sampled variables that enter it directly
    log_density: Callable[..., list[Array]]

    def at(self, values: Mapping[str, Array], index: tuple[int, ...]) -> Array:
        return self.log_density(*(np.asarray(values[name][index]) for name in self.inputs))[0]


class Layer:
    """`ours` are the variables and potentials that `build` made, and `scores` those of the scores.

    Deterministics named in `rotate` count as sampled, and are rotated on the user's word.
    """

    @interpreted()
    def __init__(
        self,
        model: pm.Model,
        declared: Declared,
        ours: Collection[Tensor],
        scores: Collection[Tensor],
        rotate: Collection[str],
    ) -> None:
        self._model = model
        self._structure = declared.structure
        self._rotate = set(rotate)
        self._scores = {x.name for x in scores}
        self._loadings = {unwrapped(x).name for x in declared.loadings.values()}
        self._noise = {unwrapped(x).name for x in declared.noise.values()}
        self._ours = {x.name for x in ours}
        named = self._scores | self._loadings | self._noise | self._rotate
        self._sampled = {*model.free_RVs, *(model.named_vars[name] for name in named)}
        theirs = [x for x in (*model.basic_RVs, *model.potentials) if x not in ours]
        self._terms = [
            self._term(x)
            for x in theirs
            if x not in model.free_RVs or self._ours & {y.name for y in self._parents(x)}
        ]
        self._has_own_scores = bool(declared.own_scores)
        by_group = dict(zip(declared.structure.groups, scores, strict=False))
        own = [by_group[group] for group in declared.own_scores]
        self._terms += [self._term(x) for x in own if x in model.free_RVs]

    @property
    def reweights(self) -> bool:
        """Whether the user's prior or potential changes how a subject's cells are distributed.

        One on the scores does. So may one on both loadings and noise, which is a likelihood rather
        than a prior. An observed variable does not, since it integrates to 1.
        """
        potentials = [set(x.inputs) for x in self._terms if x.variable in self._model.potentials]
        return self._has_own_scores or any(
            inputs & self._scores or (inputs & self._loadings and inputs & self._noise)
            for inputs in potentials
        )

    def aligned(self, draws: xr.Dataset, names: list[str], rotations: Array) -> xr.Dataset:
        """The variables with these `names`, in the orientation that the `rotations` lead to."""
        dims = {Names(self._structure).component(group) for group in self._structure.groups}
        scales = never_negative(self._model, dims) - self._loadings
        terms = self._evaluable(draws)
        # A positive variable that enters a term may be a coefficient, or the scale of one.
        doubtful = sorted(scales & {name for term in terms for name in term.inputs})
        readings = [
            scales - {name for name, flag in zip(doubtful, flags, strict=True) if flag}
            for flags in product((False, True), repeat=len(doubtful))
        ]
        changed, scales = min(
            ((self._changed(terms, draws, rotations, reading), reading) for reading in readings),
            key=lambda pair: len(pair[0]),
        )
        as_drawn = set()
        for term in changed:
            theirs = [x for x in term.inputs if x not in self._ours | self._rotate]
            along = [name for name in theirs if dims & set(draws[name].dims)]
            as_drawn.update(along)
            if theirs and (along or self._scores & set(term.inputs)):
                _warn_of_orientation(term.variable.name, theirs)
        return alignment.rotated_along(draws[names], self._structure, rotations, scales, as_drawn)

    def log_likelihood(self, draws: xr.Dataset) -> xr.Dataset:
        """Of each of the user's observed values, given each draw's scores and parameters."""
        shape = (draws.sizes[CHAIN], draws.sizes[DRAW])
        arrays = {}
        for term in self._evaluable(draws):
            if term.variable not in self._model.observed_RVs:
                continue
            values = {name: draws[name].values for name in term.inputs}
            memory.require(
                2 * shape[0] * shape[1] * term.at(values, (0, 0)).size,
                f"The log-likelihood of {term.variable.name!r} in every draw",
                "Thin the trace first.",
            )
            densities = np.array([term.at(values, index) for index in np.ndindex(shape)])
            densities = densities.reshape(*shape, *densities.shape[1:])
            dims = self._dims(term.variable)[: densities.ndim - 2]
            arrays[term.variable.name] = (CHAIN, DRAW, *dims), densities
        coords = {dim: draws[dim].values for dim in (CHAIN, DRAW) if arrays}
        return self._labelled(xr.Dataset(arrays, coords))

    def observed(self) -> xr.Dataset:
        """The user's observed values."""
        variables = [x.variable for x in self._terms if x.variable in self._model.observed_RVs]
        arrays = {
            x.name: (self._dims(x), interpret([], [self._model.rvs_to_values[x]])()[0])
            for x in variables
        }
        return self._labelled(xr.Dataset(arrays))

    def _parents(self, variable: Tensor) -> list[Tensor]:
        """The sampled and the observed variables that enter it with none of those in between."""
        known = self._sampled | set(self._model.observed_RVs)
        reached = ancestors(variable.owner.inputs if variable.owner else [], blockers=known)
        return [x for x in reached if x in known]

    def _term(self, variable: Tensor) -> DensityTerm:
        model = self._model
        parents = self._parents(variable)
        inputs = {x: x.type() for x in parents if x in self._sampled}
        data = {
            x: x.type.filter_variable(model.rvs_to_values[x]) for x in parents if x not in inputs
        }
        density = graph_replace(variable, inputs | data) if parents else variable
        if variable in model.observed_RVs:
            density = pm.logp(density, model.rvs_to_values[variable])
        elif variable in model.free_RVs:
            inputs[variable] = variable.type()
            density = pm.logp(density, inputs[variable])
        names = [x.name for x in inputs]
        return DensityTerm(variable, names, interpret(list(inputs.values()), [density]))

    def _evaluable(self, draws: xr.Dataset) -> list[DensityTerm]:
        """The terms whose variables the trace has kept."""
        lacking = {name for term in self._terms for name in term.inputs if name not in draws}
        if lacking:
            warn(
                f"trace lacks {listing(sorted(lacking))}, so what depends on it gets no "
                "log-likelihood, and its alignment is not checked. Sample without var_names=.",
                DataWarning,
            )
        return [term for term in self._terms if not lacking & set(term.inputs)]

    def _changed(
        self, terms: list[DensityTerm], draws: xr.Dataset, rotations: Array, scales: set[str]
    ) -> list[DensityTerm]:
        """The terms that the alignment changes, in some draws that include its largest move."""
        if not terms:
            return []
        moves = np.abs(rotations - np.eye(self._structure.rank)).sum(axis=(2, 3))
        spaced = np.linspace(0, moves.shape[1] - 1, _CHECKED_DRAWS).astype(int)
        chosen = np.unique(np.r_[spaced, moves.argmax(axis=1)])
        before = draws[sorted({name for term in terms for name in term.inputs})]
        before = before.isel({DRAW: chosen}, missing_dims="ignore")
        after = alignment.rotated_along(before, self._structure, rotations[:, chosen], scales)
        old, new = ({str(name): x.values for name, x in each.items()} for each in (before, after))

        def is_unchanged(term: DensityTerm) -> bool:
            indices = np.ndindex(len(moves), len(chosen))
            return all(
                np.isclose(term.at(new, i).sum(), term.at(old, i).sum(), 1e-7) for i in indices
            )

        return [term for term in terms if not _quietly(is_unchanged, term)]

    def _dims(self, variable: Tensor) -> list[str]:
        named = self._model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
        return [dim or f"{variable.name}_dim_{i}" for i, dim in enumerate(named)]

    def _labelled(self, dataset: xr.Dataset) -> xr.Dataset:
        coords = {dim: self._model.coords.get(dim) for dim in dataset.dims}
        return dataset.assign_coords({dim: plain_index(x) for dim, x in coords.items() if x})


def _quietly(is_unchanged: Callable[[DensityTerm], bool], term: DensityTerm) -> bool:
    """A wrong reading can make a scale negative, which a distribution refuses."""
    try:
        with np.errstate(all="ignore"):
            return is_unchanged(term)
    except pm.logprob.utils.ParameterValueError:
        return False


def _warn_of_orientation(term: str, names: list[str]) -> None:
    warn(
        f"{term!r} would change if the components were rotated, so {listing(names)} cannot be "
        "aligned with the scores and loadings, and are left as they were drawn. Give each "
        "coefficient on the scores its group's component_dim; if it is made of other variables, "
        "make it a Deterministic and name it in rotate=.",
        DataWarning,
    )
