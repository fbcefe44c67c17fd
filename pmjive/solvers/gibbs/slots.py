"""The PyMC variables that make up each block's coefficients, and their kinds of prior."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor.random import basic

from pmjive.components.structure import Group
from pmjive.data.preprocessing.design import Role
from pmjive.model import priors as named
from pmjive.model.loading_priors import SPIKE_WIDTH, GroupLoadings
from pmjive.model.variables import Declared, unwrapped
from pmjive.solvers.gibbs import mixtures
from pmjive.solvers.gibbs.horseshoe import HorseshoeMixture
from pmjive.solvers.gibbs.mixtures import Mixture
from pmjive.support.types import Array, Tensor

HORSESHOE_VARIABLES = ("global", "local", "standard")


class Slot(NamedTuple):
    """A variable's place among a block's coefficients, which are its values times `factor`."""

    variable: Tensor
    positions: Array
    factor: Array  # (feature, column)
    shape: tuple[int, ...]  # the variable's
    transposed: bool = False  # whether its features come last

    def to_table(self, value: Array) -> Array:
        return np.asarray(self.oriented(value) * self.factor)

    def from_table(self, coefficients: Array) -> Array:
        value = coefficients[:, self.positions] / self.factor
        return np.asarray((value.T if self.transposed else value).reshape(self.shape))

    def oriented(self, value: Array) -> Array:
        whole = np.broadcast_to(value, self.shape)
        return (whole.T if self.transposed else whole).reshape(self.factor.shape)


class KnownPrior(NamedTuple):
    """A prior that the sampler can draw under."""

    variables: list[Tensor]  # the free variables that it would update
    parameters: list[Tensor]
    make: Callable[..., Mixture]  # from the values of those parameters


class Factors(NamedTuple):
    to_factors: Array  # (factor, component)
    of_block: list[Array]
    #: Under learnt priors with patterns, by block: each pattern's factor, and its loadings' sd.
    patterns: list[tuple[Array, Array]] | None


def factors(declared: Declared) -> Factors:
    """The components; or under learnt priors the factors that those were named from.

    Each of a block's patterns is the loadings of one combination of the components. Blocks that
    have the same combination have a factor in common.
    """
    structure = declared.structure
    stated = named.stated_loadings(declared.priors, structure)
    components = Factors(np.eye(structure.rank), list(map(np.flatnonzero, structure.mask)), None)
    if not stated or not all(map(_has_patterns, stated.values())):
        return components
    directions = np.zeros((0, structure.rank))
    patterns = []
    for k in range(len(structure.names)):
        groups = structure.groups_of(k)
        weights = np.zeros((len(stated[groups[0], k].weights) if groups else 0, structure.rank))
        for group in groups:
            weights[:, group.columns] = stated[group, k].weights
        sizes = np.linalg.norm(weights, axis=1)
        own = []
        for direction in weights / sizes[:, None]:
            same = np.flatnonzero(np.abs(directions - direction).max(axis=1, initial=0) < 1e-10)
            own.append(same[0] if len(same) else len(directions))
            if not len(same):
                directions = np.vstack([directions, direction])
        patterns.append((np.array(own, dtype=int), sizes))
    if len(directions) != structure.rank:
        return components
    return Factors(directions, [np.sort(own) for own, _ in patterns], patterns)


def of_block(
    model: pm.Model, declared: Declared, chosen: Factors, k: int
) -> list[tuple[Slot, KnownPrior | None]]:
    steps = declared.prepared.preprocessing
    design = steps.design
    unit = declared.prepared.statistics.columns.unit[steps.slices[k], None]
    slots = []
    of_terms = (
        (declared.mean.get(k), [Role.INTERCEPT], 1.0),
        (declared.slopes.get(k), [Role.COVARIATE], design.units(Role.COVARIATE)),
        (declared.effects.get(k), [Role.TREND, Role.SITE], 1.0),
    )
    for variable, roles, term_units in of_terms:
        if variable is not None:
            positions = design.positions(*roles)
            factor = np.ones(len(positions)) * term_units / unit
            slots.append(Slot(variable, positions, factor, factor.T.shape[-variable.ndim :], True))
    n_terms = len(design.terms)
    if chosen.patterns is not None and len(chosen.of_block[k]):
        own, sizes = chosen.patterns[k]
        factor = np.ones(unit.shape) * sizes
        stated = named.stated_loadings(declared.priors, declared.structure)
        variable = model[stated[declared.structure.groups_of(k)[0], k].patterns_name]
        slots.append(
            Slot(variable, n_terms + chosen.of_block[k].searchsorted(own), factor, factor.shape)
        )
    pairs = [(slot, _from_graph(model, slot)) for slot in slots]
    if k in declared.direct:
        factor = design.units(Role.PREDICTOR) / unit
        slot = Slot(
            declared.direct[k], design.positions(Role.PREDICTOR), factor, factor.T.shape, True
        )
        prior = declared.direct_priors[k]
        mixture = mixtures.SpikeAndSlab(prior.slab, prior.narrow, prior.narrow + prior.wide)
        pairs.append((slot, KnownPrior([slot.variable], [], partial(_itself, mixture))))
    for group in declared.structure.groups_of(k) if chosen.patterns is None else ():
        first_position = n_terms + chosen.of_block[k].searchsorted(group.start)
        factor = np.ones(group.rank) / unit
        variable = unwrapped(declared.loadings[group, k])
        slot = Slot(variable, first_position + np.arange(group.rank), factor, factor.shape)
        pairs.append((slot, _of_loadings(model, declared, group, k, slot)))
    return pairs


def parameters_of(variable: Tensor) -> list[Tensor]:
    return list(variable.owner.op.dist_params(variable.owner))


def is_free(model: pm.Model, variable: Tensor, kind: type, transform: str | None = None) -> bool:
    """Whether it is a free variable of this kind of distribution, with just this transform."""
    if variable not in model.rvs_to_transforms or variable not in model.free_RVs:
        return False
    has = model.rvs_to_transforms[variable]
    name = None if has is None else getattr(has, "name", "unknown")
    return isinstance(variable.owner.op, kind) and name == transform


def _has_patterns(prior: Any) -> bool:
    return isinstance(prior, GroupLoadings) and prior.mixed and prior.slab is None


def _of_loadings(
    model: pm.Model, declared: Declared, group: Group, k: int, slot: Slot
) -> KnownPrior | None:
    prior = named.resolved(named.stated_loadings(declared.priors, declared.structure)[group, k])
    variables = [slot.variable]
    mixture: Mixture
    if isinstance(prior, str) and prior == "weak":
        mixture = mixtures.WishartMixture(named.WEAK_LOADINGS)
    elif type(prior) is named.ARD:
        mixture = mixtures.WishartMixture(prior._mixture)
    elif type(prior) is named.Horseshoe:
        mixture = HorseshoeMixture(slot.variable.name, prior.global_scale)
        variables = [model.named_vars[f"{slot.variable.name}_{x}"] for x in HORSESHOE_VARIABLES]
    elif isinstance(prior, GroupLoadings) and prior.slab is not None:
        wide = np.square(prior.weights).sum(axis=0)
        mixture = mixtures.SpikeAndSlab(prior.slab, SPIKE_WIDTH**2 * wide, wide)
    else:
        return _from_graph(model, slot)
    return KnownPrior(variables, [], partial(_itself, mixture))


def _from_graph(model: pm.Model, slot: Slot) -> KnownPrior | None:
    """PyMC's own distributions, whose parameters may be any expressions."""
    for kind, make in _KINDS.items():
        if is_free(model, slot.variable, kind):
            return KnownPrior([slot.variable], parameters_of(slot.variable), partial(make, slot))
    return None


def _itself(mixture: Mixture) -> Mixture:
    return mixture


def _flat(slot: Slot) -> Mixture:
    return mixtures.Fixed(mixtures.NormalPrior(np.zeros((len(slot.positions),) * 2)))


def _normal(slot: Slot, mean: Array, sd: Array) -> Mixture:
    return mixtures.Fixed.of(slot.to_table(mean), slot.to_table(sd))


def _laplace(slot: Slot, mean: Array, scale: Array) -> Mixture:
    return mixtures.LaplaceMixture(slot.to_table(mean), slot.to_table(scale))


def _student(slot: Slot, degrees: Array, mean: Array, scale: Array) -> Mixture:
    return mixtures.StudentMixture(
        slot.to_table(mean), slot.to_table(scale), slot.oriented(degrees) * 1.0
    )


def _cauchy(slot: Slot, mean: Array, scale: Array) -> Mixture:
    return _student(slot, np.ones(()), mean, scale)


_KINDS: dict[type, Callable[..., Mixture]] = {
    pm.Flat: _flat,
    basic.NormalRV: _normal,
    basic.LaplaceRV: _laplace,
    basic.StudentTRV: _student,
    basic.CauchyRV: _cauchy,
}
