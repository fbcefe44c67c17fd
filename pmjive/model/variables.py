"""The PyMC model's parameters: their names, priors and dimensions, and which cells are observed."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.shape import SpecifyShape

from pmjive.components.structure import Group, Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.design import Role
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.model import censoring, constants
from pmjive.model.direct_effects import DirectPrior
from pmjive.model.families.base import Family
from pmjive.model.families.gaussian import GAUSSIAN
from pmjive.model.flat import Flat
from pmjive.model.level_priors import Basis
from pmjive.model.names import (
    PREDICTOR_TERM,
    STANDARD_RESIDUALS,
    STANDARD_SCORES,
    SUBJECT,
    Names,
    portable,
)
from pmjive.model.noise_priors import NormalParameters
from pmjive.model.observation import observations_of
from pmjive.model.outcome_terms import OutcomeTerms
from pmjive.model.priors import LearntPriors, Priors, loading_makers, noise_makers
from pmjive.model.score_priors import ScorePrior
from pmjive.model.study_terms import STUDY_TERM, StudyTerms
from pmjive.support.types import Array, Tensor


@dataclass(frozen=True)
class Declared:
    """The parameters' variables in a PyMC model, on the preprocessed scale."""

    prepared: Prepared
    structure: Structure
    names: Names
    priors: Priors
    loadings: dict[tuple[Group, int], Tensor]
    noise: dict[int, Tensor]  # absent for a block whose likelihood is the user's
    mean: dict[int, Tensor]  # absent where nothing is missing, since the features are centred
    #: Of the blocks that are not Gaussian: each family's parameters.
    own: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    study: tuple[StudyTerms, ...] = ()  # by block, with person= or site=
    outcome: OutcomeTerms | None = None
    personal: dict[int, Tensor] = field(default_factory=dict)  # the residuals' lasting parts
    #: By block, where there are any: the coefficients on the covariates, and on trends and sites.
    slopes: dict[int, Tensor] = field(default_factory=dict)
    effects: dict[int, Tensor] = field(default_factory=dict)
    #: With predictors: their effects on each group's scores, and on each block's features directly.
    on_scores: dict[Group, Tensor] = field(default_factory=dict)
    direct: dict[int, Tensor] = field(default_factory=dict)
    own_scores: dict[Group, Any] = field(default_factory=dict)  # the user's makers of those
    likelihoods: list[Tensor] = field(default_factory=list)  # the latent form's observed terms

    @property
    def learnt(self) -> ScorePrior | None:
        """The scores' prior, if the priors are a variational fit's."""
        return self.priors.scores if isinstance(self.priors, LearntPriors) else None

    @property
    def direct_priors(self) -> tuple[DirectPrior, ...]:
        return self.priors.direct if isinstance(self.priors, LearntPriors) else ()

    @property
    def outcome_names(self) -> list[str]:
        return self.outcome.variable_names(self.names, self.structure) if self.outcome else []

    def is_custom(self, k: int) -> bool:
        """Whether a block's likelihood is the user's."""
        return k not in self.noise and k not in self.own

    def parameters(self, model: pm.Model, scores: Collection[Tensor]) -> list[Tensor]:
        """All free variables but the subjects' own, which are the scores and personal residuals.

        `model` is the one that was open when they were declared.
        """
        residuals = [self.names.own(STANDARD_RESIDUALS, k) for k in range(len(self.study))]
        latent = {model.name_for(name) for name in (STANDARD_SCORES, *residuals)}
        latent |= {variable.name for variable in scores}
        return [variable for variable in model.root.free_RVs if variable.name not in latent]

    @property
    def variable_names(self) -> set[str]:
        every = (*self.loadings.values(), *self.noise.values(), *self.mean.values())
        return {unwrapped(variable).name for variable in every}

    @property
    def score_prior(self) -> ScorePrior:
        """About the scores' mean, whose slopes are variables here."""
        prior = replace(self.learnt or ScorePrior.standard(self.structure.rank), slopes=None)
        return prior.over(self._basis) if self.study else prior

    @cached_property
    def design(self) -> Array:
        """(row, column): the intercept, the standardised covariates and predictors, the trend."""
        return self.prepared.design_matrix()

    @cached_property
    def predictors(self) -> Array:
        """(row, term), centred and in their own units."""
        design = self.prepared.preprocessing.design
        return self.design[:, design.positions(Role.PREDICTOR)] * design.units(Role.PREDICTOR)

    @cached_property
    def terms(self) -> Array:
        """(row, term): the `design`, and then an indicator for each site."""
        cohort = self.prepared.cohort
        return np.hstack([self.design, cohort.site[:, None] == np.arange(cohort.n_sites)])

    @cached_property
    def _basis(self) -> Basis:
        return Basis.of(
            self.prepared.preprocessing.need_study(), self.prepared.cohort.need_visits()
        )

    @property
    def families(self) -> list[Family]:
        codings = self.prepared.preprocessing.codings
        return [codings[k].family if k in codings else GAUSSIAN for k in range(len(self.values))]

    @cached_property
    def values(self) -> list[Array]:
        """Each block's preprocessed features, NaN where missing."""
        everything = self.prepared.values()
        return [everything[:, part] for part in self.prepared.preprocessing.slices]

    @cached_property
    def sides(self) -> dict[int, Array]:
        """For the blocks with censored cells: -1 at a lower limit, 1 at an upper one, or 0."""
        steps = self.prepared.preprocessing
        return {k: self.prepared.sides()[:, steps.slices[k]] for k in steps.censored}

    def limits(self, k: int) -> dict[str, Array]:
        """A block's limits by cell, preprocessed, as the arguments of `pm.Censored`."""
        if k not in self.sides:
            return {}
        part = self.prepared.preprocessing.slices[k]
        limits = {}
        for name, side, every in zip(
            ("lower", "upper"), (-1, 1), self.prepared.limits(), strict=True
        ):
            if np.isfinite(every[:, part]).any():
                limits[name] = np.where(self.sides[k] == side, self.values[k], every[:, part])
        return limits

    def scores(self) -> dict[Group, Tensor]:
        """Add each group's variable, under the score prior or else under the user's own."""
        names = self.names
        groups = self.structure.groups
        dims = {group: (self.subject_dim(), names.component(group)) for group in groups}
        stock = [group for group in groups if group not in self.own_scores]
        layout = {names.scores(group): (group.columns, dims[group]) for group in stock}
        declared = self.score_prior.declare(layout, self.score_mean())
        variables = dict(zip(stock, declared, strict=True))
        for group, make in self.own_scores.items():
            scale = np.ones((len(self.design), group.rank))
            variables[group] = unwrapped(_made(make, names.scores(group), dims[group], scale))
        return {group: variables[group] for group in groups}

    def score_mean(self) -> Tensor | None:
        """Add any predictors' effects on the scores, and return their sum (row, component).

        Without direct effects, as in maximum likelihood, their prior is flat.
        """
        design = self.prepared.preprocessing.design
        if not self.predictors.size or not self.structure.rank:
            return None
        pm.modelcontext(None).add_coord(PREDICTOR_TERM, design.names(Role.PREDICTOR))
        sd = constants.EFFECT_SD / design.units(Role.PREDICTOR)[:, None]
        for group in self.structure.groups:
            name = self.names.on_scores(group)
            dims = PREDICTOR_TERM, self.names.component(group)
            if self.direct_priors:
                self.on_scores[group] = pm.Normal(name, 0, sd * np.ones(group.rank), dims=dims)
            else:
                self.on_scores[group] = Flat(name, dims=dims)
        return self.predictors @ pt.concatenate(list(self.on_scores.values()), axis=1)

    def subject_dim(self) -> str:
        model = pm.modelcontext(None)
        labels = portable(self.prepared.cohort.subjects)
        if SUBJECT not in model.coords:
            model.add_coord(SUBJECT, labels)
        elif list(model.coords[SUBJECT] or ()) != list(labels):
            raise ValueError("The open model has other subjects along 'subject', or another order.")
        return SUBJECT

    def zeros(self, k: int) -> Tensor:
        return pt.zeros(self.values[k].shape)

    def baseline(self, k: int, flat: bool = False) -> Tensor:
        """The part of a block's linear predictor that no component makes.

        A Gaussian block has been adjusted by least squares. Under learnt priors it has an intercept
        and slopes as other blocks do, which carry the uncertainty of that adjustment. Those, and
        the effects of a trend and of sites, have `flat` priors on request.
        """
        if k not in self.own and (k not in self.noise or self.learnt is None):
            return self.mean.get(k, 0.0)
        model = pm.modelcontext(None)
        cohort = self.prepared.cohort
        steps = self.prepared.preprocessing
        along = self.names.feature(k)
        unit = self.prepared.statistics.columns.unit[steps.slices[k]]

        def coefficients(name: str, sd: Array, dims: tuple[str, ...]) -> Tensor:
            return Flat(name, dims=dims) if flat else pm.Normal(name, 0, sd, dims=dims)

        if k not in self.mean:
            self.mean[k] = coefficients(self.names.mean(k), constants.INTERCEPT_SD * unit, (along,))
        baseline = self.mean[k]
        if steps.terms:
            model.add_coord("term", steps.terms)
            sd = constants.SLOPE_SD * unit / steps.design.units(Role.COVARIATE)[:, None]
            self.slopes[k] = coefficients(self.names.slopes(k), sd, ("term", along))
            baseline = baseline + cohort.design[:, 1:] @ self.slopes[k]
        if self.direct_priors:
            model.add_coord(PREDICTOR_TERM, steps.design.names(Role.PREDICTOR))
            scale = unit / steps.design.units(Role.PREDICTOR)[:, None]
            dims = PREDICTOR_TERM, along
            self.direct[k] = self.direct_priors[k].declare(self.names.direct(k), dims, scale)
            baseline = baseline + self.predictors @ self.direct[k]
        if k in self.own and cohort.offsets is not None:
            baseline = baseline + cohort.offsets[:, k, None]
        if self.study:
            model.add_coord(STUDY_TERM, steps.design.names(Role.TREND, Role.SITE))
            columns = self.terms[:, steps.design.positions(Role.TREND, Role.SITE)]
            if columns.size:
                self.effects[k] = self.study[k].effects(self.names, k, unit, flat)
                baseline = baseline + columns @ self.effects[k]
            scale = unit if k in self.own else pt.sqrt(self.noise[k])
            self.personal[k] = self.study[k].personal(self.names, k, self._basis, scale)
            baseline = baseline + self.personal[k]
        return baseline

    def observe(self, k: int, family: Family, eta: Tensor) -> None:
        """Observe the cells that exist, so that PyMC imputes none. A custom block is the user's."""
        if self.is_custom(k):
            return
        model = pm.modelcontext(None)
        values = self.values[k]
        parameters = self.own[k] if k in self.own else {"variance": self.noise[k]}
        dims: tuple[str, ...] = (self.subject_dim(), self.names.feature(k))
        limits = self.limits(k)
        sites: Any = 1.0
        if self.study and k in self.noise:
            sites = self.study[k].residuals.site_noise[
                self.prepared.cohort.need_visits().site, None
            ]
        if np.isnan(values).any():
            present = np.nonzero(~np.isnan(values))
            dims = (f"cell_{self.names.blocks[k]}",)
            model.add_coord(dims[0], np.arange(len(present[0])))
            eta = eta[present]
            values = values[present]
            limits = {name: x[present] for name, x in limits.items()}
            parameters = {name: x[present[1]] if x.ndim else x for name, x in parameters.items()}
            sites = sites[present[0], 0] if np.ndim(sites) else sites
        if np.ndim(sites):
            parameters = {"variance": parameters["variance"] * sites}
        cells = family.distribution(eta, **parameters)
        if limits:
            cells = pm.Censored.dist(cells, limits.get("lower"), limits.get("upper"))
        observed = model.register_rv(cells, self.names.observed(k), observed=values, dims=dims)
        self.likelihoods.append(observed)

    def observe_outcome(self, scores: dict[Group, Tensor], etas: list[Tensor]) -> None:
        """If there is one. In any family, a cell's residual is its gradient times its variance.

        A person's outcome goes with the parts of the scores and residuals that last.
        """
        if self.outcome is None:
            return
        steps = self.prepared.preprocessing
        lasting = steps.need_outcome().of_person
        if lasting and scores:
            together = self.score_prior.lasting(pt.concatenate(list(scores.values()), axis=1))
            scores = {group: together[:, group.columns] for group in scores}
        residuals = []
        for k, family in enumerate(self.families):
            values = self.values[k]
            filled = np.where(np.isnan(values), np.fmax.reduce(values), values)
            left = filled - etas[k]
            if k in self.own:
                density = pm.logp(family.distribution(etas[k], **self.own[k]), filled).sum()
                left = pt.grad(density, etas[k]) * self.outcome.noise[steps.slices[k]]
            if k in self.sides:
                noise = self.outcome.noise[steps.slices[k]]
                beyond = censoring.residual_graph(etas[k], noise, filled, self.sides[k])
                left = pt.where(self.sides[k] != 0, beyond, left)
            residuals.append(left * (~np.isnan(values) & (not lasting)) + self.personal.get(k, 0.0))
        coefficients = self.outcome.declare(self.names, self.structure, self.terms.shape[1])
        observed = self.outcome.observe(
            coefficients,
            self.terms,
            pt.concatenate([np.zeros((len(self.terms), 0)), *scores.values()], axis=1),
            pt.concatenate(residuals, axis=1),
            self.prepared.cohort.need_outcome(),
        )
        self.likelihoods.append(observed)

    def block_loadings(self, k: int) -> Tensor:
        """Shape (feature, all components), with zeros where a group does not load."""
        n_features = self.prepared.preprocessing.n_features[k]
        parts = [
            self.loadings.get((group, k), np.zeros((n_features, group.rank)))
            for group in self.structure.groups
        ]
        return pt.concatenate(parts, axis=1) if parts else pt.as_tensor(np.zeros((n_features, 0)))

    def marginal(self) -> tuple[Tensor, Tensor, Tensor]:
        """`stacked`, with the loadings of standard normal variables that make the scores."""
        (mean, loadings, noise) = self.stacked()
        prior = self.score_prior
        return mean, loadings if prior.is_standard else loadings @ prior.root, noise

    def stacked(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mean, loadings and noise variances of all features."""
        sizes = list(enumerate(self.prepared.preprocessing.n_features))
        columns = self.prepared.statistics.columns
        noise = pt.concatenate([self.noise.get(k, 1.0) * np.ones(p) for k, p in sizes])
        return (
            pt.concatenate([self.mean.get(k, np.zeros(p)) for k, p in sizes]),
            pt.concatenate([self.block_loadings(k) for k, _ in sizes]),
            # A user's prior may propose a negative variance, which has no density.
            pt.where(noise < 0, np.nan, pt.maximum(noise, columns.floor * columns.unit**2)),
        )


def coordinates(structure: Structure, preprocessing: Preprocessing) -> dict[str, Any]:
    """The labels along each block's features and each group's components."""
    names = Names(structure)
    return {
        names.feature(k): portable(labels) for k, labels in enumerate(preprocessing.features)
    } | {names.component(group): structure.components[group.columns] for group in structure.groups}


def stacked_features(preprocessing: Preprocessing) -> list[str]:
    """Labels for the features of all blocks side by side, where their own may repeat."""
    blocks = zip(preprocessing.names, preprocessing.features, strict=True)
    return [f"{name}: {label}" for name, labels in blocks for label in labels]


def declare(
    prepared: Prepared, structure: Structure, priors: Priors, custom: Collection[int] = ()
) -> Declared:
    """Add the parameters and their priors to the current model."""
    names = Names(structure)
    unit = prepared.statistics.columns.unit
    slices = prepared.preprocessing.slices
    pm.modelcontext(None).add_coords(coordinates(structure, prepared.preprocessing))
    loadings = {}
    for (group, k), make in loading_makers(priors, structure).items():
        scale = np.repeat(unit[slices[k], None], group.rank, axis=1)
        dims = (names.feature(k), names.component(group))
        loadings[group, k] = _made(make, names.loadings[group, k], dims, scale)
    study = priors.study if isinstance(priors, LearntPriors) else ()
    _check_study(prepared, study)
    _check_predictors(prepared, priors)
    outcome = getattr(priors, "outcome", None) if prepared.preprocessing.outcome else None
    if prepared.preprocessing.outcome and outcome is None:
        raise ValueError("These priors have none for the outcome; use those of this model's fit.")
    declared = Declared(
        prepared, structure, names, priors, loadings, {}, {}, study=study, outcome=outcome
    )
    learnt = declared.learnt
    noise = declared.noise
    mean = declared.mean
    for k, make in enumerate(noise_makers(priors, structure)):
        if k in custom:
            continue
        if k in prepared.preprocessing.codings:
            _declare_family(declared, k, priors)
            continue
        spread = unit[slices[k]]
        along = (names.feature(k),)
        if prepared.isotropic[k]:
            noise[k] = _made(make, names.noise(k), (), np.asarray(spread[0] ** 2))
        else:
            noise[k] = _made(make, names.noise(k), along, spread**2)
        if prepared.statistics.complete:
            continue
        if is_flat(noise[k]):
            mean[k] = Flat(names.mean(k), dims=along)
        else:
            mean[k] = pm.Normal(
                names.mean(k), 0, spread * (constants.INTERCEPT_SD if learnt else 1), dims=along
            )
    return declared


def _check_study(prepared: Prepared, learnt: tuple[StudyTerms, ...]) -> None:
    steps = prepared.preprocessing
    given = [(x.centre.shape, x.residuals.personal.shape[1] + 1) for x in learnt]
    wanted = []
    if steps.design.arguments:
        n_terms = len(steps.design.positions(Role.TREND, Role.SITE))
        wanted = [((n_terms, p), len(steps.design.levels)) for p in steps.n_features]
    if given != wanted:
        raise ValueError(
            "These priors were learnt with another person=, time= or site=. Use those of a fit of "
            "this model."
        )


def _check_predictors(prepared: Prepared, priors: Priors) -> None:
    if not isinstance(priors, LearntPriors) or priors.loadings == "flat" == priors.noise:
        return
    n_learnt = len(priors.direct[0].slab) if priors.direct else 0
    if n_learnt != len(prepared.preprocessing.design.positions(Role.PREDICTOR)):
        raise ValueError(
            "These priors were learnt with other predictors. Use those of a fit of this model."
        )


def _declare_family(declared: Declared, k: int, priors: Priors) -> None:
    """A block's intercepts and its family's own parameters."""
    model = pm.modelcontext(None)
    names = declared.names
    steps = declared.prepared.preprocessing
    block = observations_of(steps, declared.prepared.statistics.columns.unit)[k]
    along = names.feature(k)
    declared.mean[k] = pm.Normal(names.mean(k), 0, constants.INTERCEPT_SD * block.unit, dims=along)
    given = priors.noise.get(steps.names[k]) if isinstance(priors.noise, dict) else None
    if not isinstance(given, NormalParameters | str | None):
        raise ValueError(
            f"Block {steps.names[k]!r} has the family {block.family.name!r}, and so no noise "
            "variance; leave it out of Priors.noise."
        )
    centre, variance = (
        (given.mean, given.variance) if isinstance(given, NormalParameters) else block.prior
    )
    theta: Tensor = np.zeros((len(block.unit), len(centre)))
    for kind, columns in (("unconstrained", ~block.shared), ("unconstrained_shared", block.shared)):
        if columns.any():
            dim = names.own(f"{kind}_entry", k)
            model.add_coord(dim, np.flatnonzero(columns))
            dims = (dim,) if kind.endswith("shared") else (along, dim)
            free = pm.Normal(
                names.own(kind, k), centre[columns], variance[columns] ** 0.5, dims=dims
            )
            theta = theta + free @ np.eye(len(centre))[columns]
    declared.own[k] = {
        name: pm.Deterministic(names.own(name, k), x, dims=along if x.ndim == 1 else None)
        for name, x in block.natural(pt.as_tensor(theta), pt).items()
    }


def unwrapped(variable: Tensor) -> Tensor:
    """The model's own variable, without the note of its shape that `declare` adds."""
    return variable.owner.inputs[0] if isinstance(variable.owner.op, SpecifyShape) else variable


def is_flat(variable: Tensor) -> bool:
    return isinstance(unwrapped(variable).owner.op, pm.Flat | pm.HalfFlat)


def _made(make: Any, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
    """Call a prior, which may be the user's, and check what it made."""
    model = pm.modelcontext(None)
    variable = make(name, dims, scale)
    registered = model.named_vars.get(model.name_for(name))
    if registered is None and hasattr(variable, "ndim"):  # an expression of other variables
        variable = registered = pm.Deterministic(name, variable, dims=dims)
    known = getattr(getattr(variable, "type", None), "shape", None)
    if (
        registered is not variable
        or known is None
        or len(known) != scale.ndim
        or any(size not in (None, wanted) for size, wanted in zip(known, scale.shape, strict=True))
    ):
        raise ValueError(
            f"The prior for {name!r} must return a PyMC variable with that name and the dims "
            f"{dims}, as in lambda name, dims: pm.Normal(name, dims=dims); got {variable!r}."
        )
    # Known sizes let PyTensor specialise the likelihood, and catch a wrong shape.
    return pt.specify_shape(variable, scale.shape)
