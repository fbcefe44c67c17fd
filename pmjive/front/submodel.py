"""ProJIVE as a part of the user's own PyMC model."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmjive.backend.compat import group_of
from pmjive.components.parameters import Parameters
from pmjive.estimates import alignment, prediction, variational
from pmjive.estimates import latent as latent_draws
from pmjive.estimates.labels import by_block
from pmjive.estimates.state import State, parameters_for
from pmjive.front.layer import Layer
from pmjive.front.problem import Problem
from pmjive.model import marginal
from pmjive.model import variables as declaring
from pmjive.model.evaluation import PriorDensities
from pmjive.model.generative import generate
from pmjive.model.names import CHAIN, DRAW, SUBJECT, Names
from pmjive.model.priors import LearntPriors, Priors, score_makers
from pmjive.model.score_priors import ScorePrior
from pmjive.results.fit import Fit
from pmjive.results.posterior import Posterior, judged
from pmjive.solvers.map import penalised
from pmjive.solvers.map.target import Target
from pmjive.solvers.search import rough_fit
from pmjive.support.messages import generator, listing
from pmjive.support.types import Array, BlockName, Seed, Tensor

# The attribute by which a PyMC model remembers what `build` added to it.
_SUBMODELS = "_pmjive_submodels"


class Submodel:
    """ProJIVE's variables inside your own `pm.Model`, from `ProJIVE.build`.

    Attributes
    ----------
    subjects : pandas.Index
        The order of the rows of `scores` and `signal`; reindex your own data by it.
    scores : dict
        By group, the variable of shape (subject, component). Empty in the marginal form.
    signal : dict
        By block, scores times loadings, shape (subject, feature). Empty in the marginal form.
    data : dict
        By block, the preprocessed features in the same shape, NaN where missing.
    features : dict
        By block, the labels of those columns.
    component_dim : dict
        By group, the name of the model's dimension for its components.
    feature_dim : dict
        By block, the same for its features.
    subject_dim : str
        The same for the subjects. Give it to a variable of yours that has a row for each.
    """

    def __init__(
        self,
        problem: Problem,
        priors: Priors,
        latent: bool,
        custom: tuple[int, ...],
        score_priors: Any = None,
    ) -> None:
        prepared = problem.prepared
        structure = problem.structure()
        self._problem = problem
        self._model = pm.modelcontext(None)
        earlier = _variables_of(self._model.root)
        own_scores = score_makers(score_priors, structure)
        if own_scores and isinstance(priors, LearntPriors):
            priors = replace(priors, scores=ScorePrior.standard(structure.rank))
        declared = declaring.declare(prepared, structure, priors, custom)
        self._declared = declared = replace(declared, own_scores=own_scores)
        self._custom = custom
        names = declared.names
        self._priors_alone = Target(
            prepared, structure, priors, observe=False, outer=self._model.root
        )
        self.scores: dict[str, Tensor] = {}
        self.signal: dict[BlockName, Tensor] = {}
        if latent:
            scores, signals = generate(declared)
            self.scores = {group.label: variable for group, variable in scores.items()}
            self.signal = by_block(structure, signals.__getitem__)
        else:
            marginal.observe_marginal(declared)
        self._ours = _variables_of(self._model.root) - earlier
        steps = prepared.preprocessing
        values = prepared.values()
        self.subjects = prepared.cohort.subjects.copy()
        self.data = by_block(structure, lambda k: values[:, steps.slices[k]])
        self.features = by_block(structure, lambda k: steps.features[k].copy())
        self.component_dim = {group.label: names.component(group) for group in structure.groups}
        self.feature_dim = by_block(structure, names.feature)
        self.subject_dim = SUBJECT
        setattr(self._model.root, _SUBMODELS, (*submodels_of(self._model.root), self))

    def initvals(self) -> dict[str, Array]:
        """Values near a point estimate, for `pm.sample`'s `initvals`.

        Chains that start elsewhere can settle in different local maxima.
        """
        return self._initvals(None)

    def _initvals(self, init: Fit | None) -> dict[str, Array]:
        """A model that is not marginal starts from `init`, and from its own fit for the rest."""
        target = self._priors_alone
        declared = self._declared
        prepared = declared.prepared
        structure = declared.structure
        if prepared.preprocessing.marginal and declared.learnt is None:
            fitted = rough_fit(prepared.statistics, structure, generator(None))
            *_, start = penalised.starts_from(target, fitted).values()
            scores = prediction.scores(State.at(prepared, structure, start), prepared.cohort)[0]
            further: dict[str, Array] = {}
        else:
            start, scores, further = self._start_from(init or self._problem.pilot())
        named = target.values_near(start) | further
        deviations = np.asarray(scores)
        for group in declared.on_scores:
            mean = declared.predictors @ further[declared.names.on_scores(group)]
            deviations = deviations - mean @ np.eye(structure.rank)[group.columns]
        named |= declared.score_prior.starting_values(deviations)
        named = {self._model.name_for(name): value for name, value in named.items()}
        for group in structure.groups if self.scores else ():
            named[self.scores[group.label].name] = np.asarray(scores[:, group.columns])
        free = {variable.name for variable in self._model.free_RVs}
        return {name: value for name, value in named.items() if name in free}

    def _start_from(self, init: Fit) -> tuple[Parameters, Array, dict[str, Array]]:
        """The parameters, the scores, and the values of the further variables by name.

        A fit of another model of the same features gives only its loadings and noise. The scores
        are then the pilot's, regressed onto those loadings.
        """
        declared = self._declared
        state = init._state
        steps = declared.prepared.preprocessing
        start = parameters_for(state, declared.structure, steps)
        if self._problem.is_own(init):
            scores = np.asarray(state.need_subjects("init").scores)
            further = variational.design_variables(state)
            if declared.outcome is not None:
                further |= _outcome_start(state, declared.names)
            return start, scores, further
        pilot, scores, further = self._start_from(self._problem.pilot())
        unit = declared.prepared.statistics.columns.unit[:, None]
        change = np.linalg.lstsq(start.loadings / unit, pilot.loadings / unit)[0]
        for name in (x for x in further if x.startswith("outcome_scores")):
            further[name] = np.zeros(further[name].shape)
        if declared.on_scores:
            names = {group: declared.names.on_scores(group) for group in declared.on_scores}
            on_scores = np.hstack([further[name] for name in names.values()]) @ change.T
            further |= {name: on_scores[:, group.columns] for group, name in names.items()}
        return replace(start, mean=pilot.mean), scores @ change.T, further

    def posterior(
        self, trace: Any, *, rotate: Collection[str] = (), random_seed: Seed = None
    ) -> Posterior:
        """Label and align what `pm.sample` returned for your model.

        Your free variables that have a group's `component_dim` rotate with its loadings, as a
        regression coefficient on the scores must be. They are in `Posterior.other_variables`. One
        that cannot follow the rotation, such as a scale for each component, stays as it was drawn,
        along a dimension whose name ends in ``_unaligned``. Your observed variables and their
        log-likelihoods are in `Posterior.to_arviz`.

        Parameters
        ----------
        trace : InferenceData or DataTree
        rotate : list of str
            Deterministics with a `component_dim` to rotate likewise. Others with one are left out,
            since only you know how they depend on the orientation.
        random_seed : int or Generator, optional
            For the scores, in the marginal form. They are then drawn given the blocks alone.

        Warns
        -----
        DataWarning
            If a part of your model would change under the rotation.
        """
        return self._posterior(
            trace, rotate, generator(random_seed, default=None), "your own model"
        )

    def _posterior(
        self, trace: Any, rotate: Collection[str], rng: np.random.Generator, sampler: str
    ) -> Posterior:
        declared = self._declared
        model = self._model
        prepared = declared.prepared
        structure = declared.structure
        draws = group_of(trace, "posterior")
        if not draws.data_vars:
            raise ValueError("trace has no posterior; pass what pm.sample returned.")
        draws = draws.transpose(CHAIN, DRAW, ...).assign_coords(
            {dim: np.arange(draws.sizes[dim]) for dim in (CHAIN, DRAW)}
        )
        unknown = [name for name in rotate if name not in draws]
        if unknown:
            raise ValueError(f"rotate names {listing(unknown)}, which the trace does not hold.")
        layer = Layer(model.root, declared, self._ours, self.scores.values(), rotate)
        raw = self._parameters(draws)
        # The latent form under learnt priors has slopes, and scores that may be correlated.
        plain = prepared.preprocessing.marginal and not (self.scores and declared.learnt)
        target = self._priors_alone
        symmetries = target.symmetries if plain else alignment.symmetries(target)
        rotations = alignment.aligning_parameters(raw, prepared, structure, symmetries)
        others = layer.aligned(draws, self._other_names(draws, rotate), rotations)
        scores = None
        if self.scores:
            drawn = [_values(draws, x) for x in self.scores.values()]
            scores = np.concatenate(drawn, axis=-1) @ rotations
        if plain:
            state = State.at(prepared, structure, raw.rotated(rotations), declared.learnt)
        else:
            ours = [x.name for x in self._ours if x.name in others]
            sampled = {model.name_of(name): np.concatenate(others[name].values) for name in ours}
            state = latent_draws.state_of(declared, raw, rotations, sampled)
        state = replace(state, custom=self._custom, reweighted=layer.reweights)
        state = alignment.with_subjects(state, prepared.availability, rng, scores)
        stats = group_of(trace, "sample_stats")
        numeric = [name for name, x in stats.data_vars.items() if x.dtype.kind in "biuf"]
        stats = stats[numeric].assign_coords({dim: draws[dim] for dim in (CHAIN, DRAW) if numeric})
        own_data = layer.observed(), layer.log_likelihood(draws)
        log_prior = self._log_prior(draws)
        result = judged(
            state, sampler, stats.drop_attrs(), others.drop_attrs(), log_prior, *own_data
        )
        return self._problem.marked(result)

    def _log_prior(self, draws: xr.Dataset) -> xr.Dataset | None:
        """None if the trace lacks a variable, of which `Layer` warns where it matters."""
        parameters = self._declared.parameters(self._model, self.scores.values())
        densities = PriorDensities(self._model.root, parameters)
        if not set(densities.needs) <= set(draws):
            return None
        arrays = {name: draws[name].values for name in densities.needs}
        return densities.of_draws(arrays, (draws.sizes[CHAIN], draws.sizes[DRAW]))

    def _other_names(self, draws: xr.Dataset, rotate: Collection[str]) -> list[str]:
        """The variables that a posterior keeps besides those that it has attributes for."""
        declared = self._declared
        model = self._model
        free = {variable.name for variable in model.root.free_RVs}
        latent = free - {x.name for x in declared.parameters(model, self.scores.values())}
        own = {x.name for x in self.scores.values()} | declared.variable_names | latent
        dims = set(self.component_dim.values())
        return [
            str(name)
            for name, array in draws.data_vars.items()
            if name not in own
            and not str(name).endswith("__")  # PyMC's unconstrained copies
            and (name in free or name in rotate or not dims.intersection(array.dims))
        ]

    def _parameters(self, draws: xr.Dataset) -> Parameters:
        declared = self._declared
        slices = self._declared.prepared.preprocessing.slices
        shape = (draws.sizes[CHAIN], draws.sizes[DRAW], slices[-1].stop)
        parameters = Parameters(
            np.zeros((*shape, declared.structure.rank)), np.full(shape, np.nan), np.zeros(shape)
        )
        for (group, k), variable in declared.loadings.items():
            parameters.loadings[..., slices[k], group.columns] = _values(draws, variable)
        for k, variable in declared.noise.items():
            parameters.noise[..., slices[k]] = np.atleast_3d(_values(draws, variable))
        for k, variable in declared.mean.items():
            parameters.mean[..., slices[k]] = _values(draws, variable)
        for k in self._custom:
            name = self._model.name_for(declared.names.noise(k))
            if name in draws:
                parameters.noise[..., slices[k]] = np.atleast_3d(draws[name].values)
        return parameters


def submodels_of(model: pm.Model) -> tuple[Submodel, ...]:
    return tuple(getattr(model, _SUBMODELS, ()))


def _variables_of(model: pm.Model) -> set[Tensor]:
    return {*model.basic_RVs, *model.deterministics, *model.potentials}


def _outcome_start(state: State, names: Names) -> dict[str, Array]:
    outcome = state.need_outcome("initvals")
    design, scores = np.split(outcome.mean, [len(outcome.mean) - state.structure.rank])
    start = {f"outcome_{names.scores(g)}": scores[g.columns] for g in state.structure.groups}
    return start | {"outcome_design": design, "outcome_features": outcome.features}


def _values(draws: xr.Dataset, variable: Tensor) -> Array:
    name = declaring.unwrapped(variable).name
    if name not in draws:
        raise ValueError(f"trace lacks {name!r}; pass what pm.sample returned for this model.")
    return draws[name].values
