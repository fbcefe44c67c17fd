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
from pmjive.estimates.labels import by_block
from pmjive.estimates.outcome import with_outcome
from pmjive.estimates.state import State
from pmjive.front.problem import Problem
from pmjive.model import marginal
from pmjive.model import variables as declaring
from pmjive.model.generative import generate
from pmjive.model.level_priors import RepeatedScores
from pmjive.model.names import CHAIN, DRAW, STANDARD_RESIDUALS, STANDARD_SCORES, Names
from pmjive.model.priors import Priors
from pmjive.results.posterior import Posterior, judged
from pmjive.solvers.map import penalised
from pmjive.solvers.map.target import Target
from pmjive.solvers.search import rough_fit
from pmjive.support.messages import generator, listing
from pmjive.support.types import Array, BlockName, Seed, Tensor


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
    """

    def __init__(
        self,
        problem: Problem,
        priors: Priors,
        latent: bool,
        custom: tuple[int, ...],
    ) -> None:
        prepared, structure = problem.prepared, problem.structure()
        self._problem, self._model = problem, pm.modelcontext(None)
        self._declared = declared = declaring.declare(prepared, structure, priors, custom)
        self._custom, names = custom, declared.names
        self._priors_alone = Target(prepared, structure, priors, observe=False)
        self.scores: dict[str, Tensor] = {}
        self.signal: dict[BlockName, Tensor] = {}
        if latent:
            scores, signals = generate(declared)
            self.scores = {group.label: variable for group, variable in scores.items()}
            self.signal = by_block(structure, signals.__getitem__)
        else:
            marginal.observe_marginal(declared)
        steps, values = prepared.preprocessing, prepared.values()
        self.subjects = prepared.cohort.subjects.copy()
        self.data = by_block(structure, lambda k: values[:, steps.slices[k]])
        self.features = by_block(structure, lambda k: steps.features[k].copy())
        self.component_dim = {group.label: names.component(group) for group in structure.groups}
        self.feature_dim = by_block(structure, names.feature)

    def initvals(self) -> dict[str, Array]:
        """Values near a point estimate, for `pm.sample`'s `initvals`.

        Chains that start elsewhere can settle in different local maxima.
        """
        target, declared = self._priors_alone, self._declared
        prepared, structure = declared.prepared, declared.structure
        if not prepared.preprocessing.marginal:
            state = self._problem.pilot()._state
            start = replace(state.parameters, noise=state.model_noise)
            scores = state.need_subjects("initvals").scores
        else:
            fitted = rough_fit(prepared.statistics, structure, generator(None))
            *_, start = penalised.starts_from(target, fitted).values()
            scores = prediction.scores(State.of(prepared, structure, start), prepared.cohort)[0]
        variables = target.model.free_RVs
        values = target.function(variables)(target.locate(start)[0])
        found = {x.name: v for x, v in zip(variables, values, strict=True)}
        if not prepared.preprocessing.marginal:
            found |= variational.design_variables(state)
        if isinstance(prior := declared.score_prior, RepeatedScores) and structure.rank:
            found[STANDARD_SCORES] = prior.white(np.asarray(scores))
        if declared.outcome is not None:
            found |= _outcome_start(state, declared.names)
        found = {self._model.name_for(name): value for name, value in found.items()}
        for group in structure.groups if self.scores else ():
            found[self.scores[group.label].name] = np.asarray(scores[:, group.columns])
        free = {variable.name for variable in self._model.free_RVs}
        return {name: value for name, value in found.items() if name in free}

    def posterior(
        self, trace: Any, *, rotate: Collection[str] = (), random_seed: Seed = None
    ) -> Posterior:
        """Label and align what `pm.sample` returned for your model.

        Your free variables that have a group's `component_dim` rotate with its loadings, as a
        regression coefficient on the scores must be. They are in `Posterior.other_variables`.

        Parameters
        ----------
        trace : InferenceData or DataTree
        rotate : list of str
            Deterministics with a `component_dim` to rotate likewise. Others with one are left out,
            since only you know how they depend on the orientation.
        random_seed : int or Generator, optional
            For the scores, in the marginal form.
        """
        return self._posterior(
            trace, rotate, generator(random_seed, default=None), "your own model"
        )

    def _posterior(
        self, trace: Any, rotate: Collection[str], rng: np.random.Generator, sampler: str
    ) -> Posterior:
        declared, model = self._declared, self._model
        prepared, structure = declared.prepared, declared.structure
        draws = group_of(trace, "posterior")
        if not draws.data_vars:
            raise ValueError("trace has no posterior; pass what pm.sample returned.")
        draws = draws.transpose(CHAIN, DRAW, ...).assign_coords(
            {dim: np.arange(draws.sizes[dim]) for dim in (CHAIN, DRAW)}
        )
        if unknown := [name for name in rotate if name not in draws]:
            raise ValueError(f"rotate names {listing(unknown)}, which the trace does not hold.")
        own = {x.name for x in self.scores.values()} | declared.variable_names
        white = [
            STANDARD_SCORES,
            *(declared.names.own(STANDARD_RESIDUALS, k) for k in range(len(declared.study))),
        ]
        own |= set(map(model.name_for, white))
        free = {variable.name: variable for variable in model.free_RVs}
        dims = set(self.component_dim.values())
        kept = [
            name
            for name, array in draws.data_vars.items()
            if name not in own
            and not str(name).endswith("__")  # PyMC's unconstrained copies
            and (name in free or name in rotate or not dims.intersection(array.dims))
        ]
        positive = [name for name, x in free.items() if model.rvs_to_transforms[x] is not None]
        state = State.of(prepared, structure, self._parameters(draws), self._custom)
        state = replace(state, score_prior=declared.learnt)
        unit, symmetries = prepared.statistics.columns.unit, self._priors_alone.symmetries
        state, others, rotation = alignment.aligned(state, unit, symmetries, draws[kept], positive)
        scores = None
        if self.scores:
            scores = (
                np.concatenate([_values(draws, x) for x in self.scores.values()], axis=-1)
                @ rotation
            )
        if isinstance(prior := declared.learnt, RepeatedScores):
            state = replace(state, score_prior=prior.rotated(rotation))
        if not prepared.preprocessing.marginal:
            state = alignment.with_moments(
                state, prepared, lambda name: draws[model.name_for(name)].values, declared.study
            )
        state = alignment.with_subjects(state, prepared.availability, rng, scores)
        state = with_outcome(state)
        stats = group_of(trace, "sample_stats")
        plain = [name for name, x in stats.data_vars.items() if x.dtype.kind in "biuf"]
        stats = stats[plain].assign_coords({dim: draws[dim] for dim in (CHAIN, DRAW) if plain})
        return self._problem.marked(judged(state, sampler, stats.drop_attrs(), others.drop_attrs()))

    def _parameters(self, draws: xr.Dataset) -> Parameters:
        declared, slices = self._declared, self._declared.prepared.preprocessing.slices
        shape = (draws.sizes[CHAIN], draws.sizes[DRAW], slices[-1].stop)
        found = Parameters(
            np.zeros((*shape, declared.structure.rank)), np.full(shape, np.nan), np.zeros(shape)
        )
        for (group, k), variable in declared.loadings.items():
            found.loadings[..., slices[k], group.columns] = _values(draws, variable)
        for k, variable in declared.noise.items():
            found.noise[..., slices[k]] = np.atleast_3d(_values(draws, variable))
        for k, variable in declared.mean.items():
            found.mean[..., slices[k]] = _values(draws, variable)
        for k in self._custom:
            if (name := self._model.name_for(declared.names.noise(k))) in draws:
                found.noise[..., slices[k]] = np.atleast_3d(draws[name].values)
        return found


def _outcome_start(state: State, names: Names) -> dict[str, Array]:
    found = state.need_outcome("initvals")
    design, scores = np.split(found.mean, [len(found.mean) - state.structure.rank])
    start = {f"outcome_{names.scores(g)}": scores[g.columns] for g in state.structure.groups}
    return start | {"outcome_design": design, "outcome_features": found.features}


def _values(draws: xr.Dataset, variable: Tensor) -> Array:
    name = declaring.unwrapped(variable).name
    if name not in draws:
        raise ValueError(f"trace lacks {name!r}; pass what pm.sample returned for this model.")
    return draws[name].values
