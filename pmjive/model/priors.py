"""Priors on loadings and noise."""

import copy
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmjive.backend.ops import whitener
from pmjive.components.structure import Group, Structure, block_position
from pmjive.model import density, flat
from pmjive.model.direct_effects import DirectPrior
from pmjive.model.outcome_terms import OutcomeTerms
from pmjive.model.scale_mixtures import MatrixT
from pmjive.model.score_priors import ScorePrior
from pmjive.model.study_terms import StudyTerms
from pmjive.support.messages import check_choice, check_fraction, check_positive, listing, quote
from pmjive.support.types import Array, Tensor

#: Makes the PyMC variable from its name, its dims and the data's spread in the same shape.
_Maker = Callable[[str, tuple[str, ...], Array], Tensor]


#: The weak priors, relative to the data's spread; `_weak_loadings` and `_weak_noise` say why.
WEAK_LOADINGS = MatrixT(0.25, degrees=3, together=True)
WEAK_NOISE_SHAPE = 2.0
WEAK_NOISE_RATE = 4.0


class Unstated(str):
    """The name of a prior that stands only because the user gave none."""


class ByValue:
    """A learnt prior, which equals another with the same arrays."""

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(x, getattr(other, name)) for name, x in vars(self).items()
        )


@dataclass(frozen=True, kw_only=True)
class ARD:
    """Automatic relevance determination: switch a component off in blocks that do not need it.

    The loadings of one component in one block are normal with a variance of their own. That
    variance is integrated out, which leaves a multivariate Cauchy distribution, and lets the prior
    serve a penalised fit as well as sampling. Read the outcome with ``active_ranks()``.

    Parameters
    ----------
    scale : float
        The size of a loading that is switched off, relative to the data's standard deviation.
    """

    scale: float = 0.01

    def __post_init__(self) -> None:
        check_positive("scale", self.scale)

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        return _matrix_t_variable(name, dims, scale, self._mixture)

    @property
    def _mixture(self) -> MatrixT:
        return MatrixT(self.scale, degrees=1, together=False)


@dataclass(frozen=True, kw_only=True)
class Horseshoe:
    """The regularised horseshoe of Piironen and Vehtari (2017), for sparse loadings.

    Parameters
    ----------
    global_scale : float
        The typical size of a negligible loading, relative to the data's standard deviation. Each
        component in each block learns its own; lower this where few features can matter.
    """

    global_scale: float = 0.02

    def __post_init__(self) -> None:
        check_fraction("global_scale", self.global_scale)

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        overall = pm.HalfStudentT(f"{name}_global", nu=2, sigma=self.global_scale, dims=dims[1:])
        free = overall * pm.HalfCauchy(f"{name}_local", 1.0, dims=dims)
        standard = pm.Normal(f"{name}_standard", dims=dims)
        # The slab is the data's own spread, which a loading can hardly exceed.
        return pm.Deterministic(name, scale * standard * free / pt.sqrt(1 + free**2), dims=dims)


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors for `ProJIVE.sample`, `ProJIVE.to_pymc` and `ProJIVE.fit`.

    Parameters
    ----------
    loadings : prior or dict, default "weak"
        ``"weak"``, ``"flat"``, ``"ard"``, ``"horseshoe"``, an `ARD` or `Horseshoe` with other
        settings, or your own. A dict sets them by group (``"joint"``), by group and block
        (``("joint", "brain")``) or by block (``(None, "brain")``); the most specific key wins, the
        block before the group, and whatever no key covers is ``"weak"``.
    noise : prior or dict, default "weak"
        ``"weak"``, ``"flat"`` or your own, on the variance; a dict sets them by block. If you leave
        it out, pooled noise keeps its learnt prior, in a model without people, sites or an outcome.

    Notes
    -----
    Your own prior is a function ``(name, dims)`` that makes and returns a PyMC variable with that
    name and those dims; if it also takes ``scale``, it gets the data's standard deviation (for
    noise, its variance) in the variable's shape. An object with ``create_variable(name)`` also
    serves, and is given the dims if it has none.

    Examples
    --------
    >>> import pymc as pm
    >>> import pmjive as pj
    >>> def laplace(name, dims, scale):
    ...     return pm.Laplace(name, 0, 0.2 * scale, dims=dims)
    >>> priors = pj.Priors(loadings={"joint": "horseshoe", (None, "genes"): laplace})
    """

    loadings: Any = "weak"
    noise: Any = field(default=Unstated("weak"))

    def __post_init__(self) -> None:
        for argument, built_in in (("loadings", _LOADINGS), ("noise", _NOISE)):
            value = getattr(self, argument)
            if isinstance(value, Mapping):
                object.__setattr__(self, argument, dict(value))
            for prior in value.values() if isinstance(value, Mapping) else [value]:
                _maker(prior, argument, built_in)


@dataclass(frozen=True, eq=False, kw_only=True)
class LearntPriors(Priors):
    """A variational fit's, which add the scores' prior, and intercepts and slopes throughout."""

    scores: ScorePrior = field(repr=False)
    study: tuple[StudyTerms, ...] = field(default=(), repr=False)  # by block
    outcome: OutcomeTerms | None = field(default=None, repr=False)
    #: By block, with predictors. Maximum likelihood has no direct effects, and so none.
    direct: tuple[DirectPrior, ...] = field(default=(), repr=False)


def loading_makers(priors: Priors, structure: Structure) -> dict[tuple[Group, int], _Maker]:
    """The prior of each group's loadings on each of its blocks."""
    chosen = stated_loadings(priors, structure)
    return {pair: _maker(prior, "loadings", _LOADINGS) for pair, prior in chosen.items()}


def noise_makers(priors: Priors, structure: Structure) -> list[_Maker]:
    """The prior of each block's noise variance."""
    return [_maker(prior, "noise", _NOISE) for prior in stated_noise(priors, structure)]


def stated_loadings(priors: Priors, structure: Structure) -> dict[tuple[Group, int], Any]:
    """For each group and each of its blocks, the prior as the user gave it."""
    pairs = [(group, k) for group in structure.groups for k in group.blocks]
    if not isinstance(priors.loadings, Mapping):
        return dict.fromkeys(pairs, priors.loadings)
    labels = [group.label for group in structure.groups]
    table = {}
    for key, prior in priors.loadings.items():
        label, name = key if isinstance(key, tuple) and len(key) == 2 else (key, None)
        label = None if label is None else str(label)
        block = None if name is None else block_position(name, structure.names, "Priors.loadings")
        if not any(label in (None, g.label) and block in (None, k) for g, k in pairs):
            raise ValueError(
                f"Priors.loadings has the key {quote(key)}, which matches no loadings. The groups "
                f"are {listing(labels, 30)}; use a group, (group, block) or (None, block)."
            )
        table[label, block] = prior

    def choose(label: str, k: int) -> Any:
        keys = [(label, k), (None, k), (label, None), (None, None)]
        return next((table[key] for key in keys if key in table), "weak")

    return {(group, k): choose(group.label, k) for group, k in pairs}


def stated_noise(priors: Priors, structure: Structure) -> list[Any]:
    chosen = priors.noise
    if not isinstance(chosen, Mapping):
        chosen = dict.fromkeys(structure.names, chosen)
    for name in chosen:
        block_position(name, structure.names, "Priors.noise")
    return [chosen.get(name, "weak") for name in structure.names]


def resolved(prior: Any) -> Any:
    """A prior on loadings, with "ard" and "horseshoe" as the objects that they name."""
    return _LOADINGS[prior] if isinstance(prior, str) and prior in ("ard", "horseshoe") else prior


def score_makers(given: Any, structure: Structure) -> dict[Group, _Maker]:
    """The user's priors on the scores: one for all groups, or a dict by group."""
    groups = {group.label: group for group in structure.groups}
    if not isinstance(given, Mapping):
        given = {} if given is None else dict.fromkeys(groups, given)
    makers = {}
    for label, prior in given.items():
        check_choice("A group in scores", str(label), groups)
        if isinstance(prior, str | ARD | Horseshoe) or not (
            callable(prior) or hasattr(prior, "create_variable")
        ):
            raise TypeError(
                "A prior on scores must be a function (name, dims) that makes a PyMC variable, or "
                f"an object with create_variable; got {prior!r}."
            )
        makers[groups[str(label)]] = _maker(prior, "scores", {})
    return makers


def checked(priors: Any) -> Priors | None:
    if not isinstance(priors, Priors | None):
        raise TypeError(
            f"priors must be a pj.Priors, as in Priors(loadings='ard'); got {priors!r}."
        )
    return priors


def _maker(prior: Any, argument: str, built_in: Mapping[str, _Maker]) -> _Maker:
    if isinstance(prior, str):
        check_choice(f"A named prior on {argument}", prior, built_in)
        return built_in[prior]
    if argument == "noise" and isinstance(prior, ARD | Horseshoe):
        raise ValueError(f"{type(prior).__name__} is a prior on loadings, not on noise.")
    if hasattr(prior, "create_variable"):
        return lambda name, dims, scale: _with_dims(prior, dims).create_variable(name)
    if isinstance(prior, type) or not callable(prior):
        raise TypeError(
            f"A prior on {argument} must be one of {listing(built_in)}, a function (name, dims) "
            f"that makes a PyMC variable, or an object with create_variable; got {prior!r}."
        )
    if "scale" in inspect.signature(prior).parameters:
        return lambda name, dims, scale: prior(name, dims=dims, scale=scale)
    return lambda name, dims, scale: prior(name, dims=dims)


def _with_dims(prior: Any, dims: tuple[str, ...]) -> Any:
    if getattr(prior, "dims", True):
        return prior
    prior = copy.deepcopy(prior)
    prior.dims = dims
    return prior


def _weak_loadings(name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
    """A matrix t distribution: the rows are normal, and their covariance is integrated out.

    A normal prior of fixed width would inflate weak components and shrink strong ones, by an
    amount that grows with the number of features. This one learns each direction's size.
    """
    return _matrix_t_variable(name, dims, scale, WEAK_LOADINGS)


def _weak_noise(name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
    """Vanishes at zero, so no feature is fitted exactly; its mean is half the data's variance."""
    return pm.Gamma(name, alpha=WEAK_NOISE_SHAPE, beta=WEAK_NOISE_RATE / scale, dims=dims)


def _matrix_t_variable(name: str, dims: tuple[str, ...], scale: Array, mixture: MatrixT) -> Tensor:
    """Loadings that are each Student t, whose columns share a covariance or have their own size."""
    law = _matrix_t(*scale.shape, mixture.degrees, mixture.together)
    return density.variable(name, law, [mixture.width * scale], dims=dims)


@cache
def _matrix_t(n_features: int, rank: int, degrees: int, together: bool) -> density.Law:
    power, normaliser = MatrixT(1.0, degrees, together).constants(n_features, rank)
    identity = np.eye(rank)

    def log_density(value: Tensor, width: Tensor) -> Tensor:
        standard = value / width
        if together and rank > 1:
            root = whitener(standard.T @ standard + identity)
            log_det = -2 * pt.log((root * identity).sum(axis=-1)).sum()
        else:
            log_det = pt.log1p(pt.sqr(standard).sum(axis=0)).sum()
        return np.float64(normaliser) - pt.log(width).sum() - np.float64(power) * log_det

    def draw(rng: np.random.Generator, width: Array, size: Any) -> Array:
        batch = () if size is None else tuple(size)
        spread = rng.standard_normal((*batch, degrees + (rank - 1) * together, rank))
        precision = spread.mT @ spread * (1 if together else identity)
        root = np.linalg.inv(np.linalg.cholesky(precision))
        drawn: Array = width * (rng.standard_normal((*batch, n_features, rank)) @ root)
        return drawn

    def start(width: Tensor) -> Tensor:
        return width * flat.general_position((n_features, rank), 2)

    return density.Law(
        "MatrixT" if together else "RelevanceT", "(p,r)->(p,r)", log_density, draw, start
    )


_LOADINGS: dict[str, _Maker] = {
    "weak": _weak_loadings,
    "flat": lambda name, dims, scale: flat.Flat(name, dims=dims),
    "ard": ARD(),
    "horseshoe": Horseshoe(),
}
_NOISE: dict[str, _Maker] = {
    "weak": _weak_noise,
    "flat": lambda name, dims, scale: flat.HalfFlat(name, dims=dims),
}

FLAT = Priors(loadings="flat", noise="flat")
