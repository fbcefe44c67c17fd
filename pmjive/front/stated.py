"""The user's priors, as a variational fit takes them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pmjive.backend.compat import interpret, interpreted
from pmjive.components.structure import Group
from pmjive.estimates.state import State
from pmjive.model import priors as named
from pmjive.model import scale_mixtures
from pmjive.model.loading_priors import GroupLoadings, StatedPrior
from pmjive.model.noise_priors import GammaNoise, InverseGammaNoise, NormalParameters
from pmjive.model.priors import ARD, Horseshoe, LearntPriors, Priors
from pmjive.model.scale_mixtures import ScaleMixture
from pmjive.model.score_priors import ScorePrior
from pmjive.model.variables import Declared, unwrapped
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.support.messages import quote
from pmjive.support.types import Array

_NOISE = {
    "weak": GammaNoise(named.WEAK_NOISE_SHAPE, named.WEAK_NOISE_RATE),
    "flat": GammaNoise(1.0, 0.0),
}
# PyMC's distributions that are scale mixtures of normals, by the names of their operations.
_MIXTURES = ("normal", "laplace", "studentt", "t", "cauchy")


def check(priors: Priors) -> None:
    """Refuse what can be known to be beyond the variational fit before any work is done."""
    for prior in priors.noise.values() if isinstance(priors.noise, dict) else [priors.noise]:
        if not isinstance(prior, str | InverseGammaNoise | NormalParameters):
            raise ValueError(
                "A variational fit takes a noise prior that is 'weak', 'flat' or learnt; got "
                f"{prior!r}. For your own, use sample(), or fit('map')."
            )
    for prior in priors.loadings.values() if isinstance(priors.loadings, dict) else ():
        if isinstance(prior, GroupLoadings) and prior.slab is not None:
            raise ValueError(
                "These are a sparse fit's priors, which a variational fit learns for itself. Use "
                "fit(sparse=True) without priors, or sample()."
            )


def start(pilot: State, declared: Declared, priors: Priors) -> ParameterPosterior:
    """The `pilot`'s posterior of its components, under the `priors` of the `declared` model."""
    structure = pilot.structure
    components = pilot.posterior.of_components()
    q = components.n_terms
    loadings = named.stated_loadings(priors, structure)
    noise = named.stated_noise(priors, structure)
    blocks = []
    for k, block in enumerate(components.blocks):
        columns = np.r_[:q, q + np.flatnonzero(structure.mask[k])]
        stated = {group: loadings[group, k] for group in structure.groups_of(k)}
        variance = np.r_[block.prior.variance[:q], np.ones(len(columns) - q)]
        block = replace(
            block,
            columns=columns,
            mean=block.mean[:, columns],
            axes=block.axes[columns],
            prior=StatedPrior(variance, _parts(declared, k, stated, columns - q)),
        )
        if not isinstance(noise[k], str):
            block = replace(block, noise_prior=noise[k])
        elif pilot.observations[k].gaussian:
            block = replace(block, noise_prior=_NOISE[noise[k]])
        blocks.append(block)
    scores = (
        priors.scores if isinstance(priors, LearntPriors) else ScorePrior.standard(structure.rank)
    )
    return ParameterPosterior(tuple(blocks), q, scores.held())


def _parts(
    declared: Declared, k: int, stated: dict[Group, Any], components: Array
) -> tuple[tuple[Array, ScaleMixture], ...]:
    """`components` has each regressor's, and is negative for the design's."""

    def positions(groups: Sequence[Group]) -> Array:
        wanted = [c for group in groups for c in range(group.start, group.start + group.rank)]
        return components.searchsorted(wanted)

    # A learnt prior's groups can have their patterns in common, and so are one normal distribution.
    tied = [group for group, x in stated.items() if isinstance(x, GroupLoadings) and x.mixed]
    parts = [
        (positions([group]), _mixture(declared, group, k, prior))
        for group, prior in stated.items()
        if group not in tied
    ]
    if tied:
        weights = np.hstack([stated[group].weights for group in tied])
        parts.append((positions(tied), scale_mixtures.NormalLoadings(weights.T @ weights)))
    return tuple(parts)


def _mixture(declared: Declared, group: Group, k: int, prior: Any) -> ScaleMixture:
    prior = named.resolved(prior)
    if isinstance(prior, str):
        return named.WEAK_LOADINGS if prior == "weak" else scale_mixtures.FlatLoadings()
    if isinstance(prior, ARD):
        return prior._mixture
    if isinstance(prior, Horseshoe):
        return scale_mixtures.RegularisedHorseshoe(prior.global_scale)
    if isinstance(prior, GroupLoadings):
        return scale_mixtures.NormalLoadings(np.diag(np.square(prior.weights).sum(axis=0)))
    return _users_own(declared, group, k)


@interpreted()
def _users_own(declared: Declared, group: Group, k: int) -> ScaleMixture:
    variable = unwrapped(declared.loadings[group, k])
    prepared = declared.prepared
    unit = prepared.statistics.columns.unit[prepared.preprocessing.slices[k], None]
    refusal = ValueError(
        f"The prior on {quote(variable.name)} is beyond a variational fit, which takes the named "
        "priors, and your own if it is a Normal, Laplace, StudentT or Cauchy with the mean 0 and "
        "fixed parameters. Use sample(), or fit('map')."
    )
    operation = str(getattr(variable.owner.op, "name", "")).lower()
    others = (x for x in ancestors(variable.owner.inputs) if x.owner is not None)
    if operation not in _MIXTURES or any(
        isinstance(x.owner.op, pm.logprob.abstract.MeasurableOp) for x in others
    ):
        raise refusal
    loadings = pt.dmatrix()
    total = (pm.logp(variable, loadings * unit) + np.log(unit)).sum()
    evaluate = interpret([loadings], [total, pt.grad(total, loadings)])

    def density(values: Array) -> tuple[float, Array]:
        log_density, gradient = evaluate(values)
        return float(log_density), gradient

    probe = np.random.default_rng(0).standard_normal((len(unit), group.rank))
    if not np.isclose(density(probe)[0], density(-probe)[0]):
        raise refusal
    return scale_mixtures.IndependentLoadings(density)
