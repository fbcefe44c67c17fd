"""Which of a PyMC model's variables the sampler can draw exactly, and their priors.

It draws a variable if it knows that variable's prior, and nothing depends on the variable but the
terms that `generate` made. The rest are *held* during a sweep, and are left to NUTS.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random import basic

from pmjive.components.structure import Group
from pmjive.data.preprocessing.design import Role
from pmjive.data.preprocessing.row_data import RowReader
from pmjive.model.level_priors import Residuals
from pmjive.model.names import STANDARD_RESIDUALS, STANDARD_SCORES
from pmjive.model.noise_priors import NormalParameters
from pmjive.model.observation import Observation, observations_of
from pmjive.model.score_priors import ScorePrior
from pmjive.model.variables import Declared, unwrapped
from pmjive.posterior.parameters import SiteEffects
from pmjive.solvers.gibbs import slots
from pmjive.solvers.gibbs.layout import BlockLayout, OutcomeLayout, SamplerLayout
from pmjive.solvers.gibbs.mixtures import PriorPart
from pmjive.solvers.gibbs.priors import BlockPriors, CurrentPriors
from pmjive.solvers.gibbs.regression import VariancePrior
from pmjive.solvers.gibbs.slots import KnownPrior, Slot, is_free, parameters_of
from pmjive.support.types import Array, Tensor

#: The values of a `Reading`'s parameters, or of any expressions.
Values = Mapping[Tensor, Array]


class BlockVariables(NamedTuple):
    slots: list[Slot]
    known: list[tuple[Slot, KnownPrior]]  # those that are drawn
    noise: Tensor | None
    #: A family's unconstrained parameters, each with the columns of their table that it makes.
    family: list[tuple[Tensor, Array]]
    standard_residuals: Tensor | None


class Reading:
    """`model` is the one that was open when `declared` and its `scores` were made."""

    def __init__(self, model: pm.Model, declared: Declared, scores: Mapping[Group, Tensor]) -> None:
        self.model = model
        self.declared = declared
        self.scores = {group: unwrapped(variable) for group, variable in scores.items()}
        self.standard_scores = self._named(STANDARD_SCORES)
        self.outcome_variables = [model[name] for name in declared.outcome_names]
        #: The free variables that a sweep updates.
        self.drawn: list[Tensor] = []
        self._held = self._used_by_others()
        prepared = declared.prepared
        self._observations = observations_of(
            prepared.preprocessing, prepared.statistics.columns.unit
        )
        factors = slots.factors(declared)
        self.blocks = [self._block(factors, k, x) for k, x in enumerate(self._observations)]
        self.layout = self._layout(factors)
        self._factor_prior = declared.score_prior.mapped(factors.to_factors)

    @property
    def parameters(self) -> list[Tensor]:
        """The expressions whose values `priors` needs."""
        expressions = [
            x for block in self.blocks for _, prior in block.known for x in prior.parameters
        ]
        variables = [self.scores[group] for group in self.declared.own_scores]
        variables += self.declared.on_scores.values()
        for block in self.blocks:
            variables += [block.noise, *(variable for variable, _ in block.family)]
        return expressions + [
            x for each in variables if each in self.drawn for x in parameters_of(each)
        ]

    def priors(self, values: Values) -> CurrentPriors:
        blocks = []
        for block, observation in zip(self.blocks, self._observations, strict=True):
            parts = tuple(
                PriorPart(slot.positions, prior.make(*(values[x] for x in prior.parameters)))
                for slot, prior in block.known
            )
            noise = self._noise_prior(block, observation, values)
            blocks.append(BlockPriors(parts, noise, self._family_prior(block, observation, values)))
        return CurrentPriors(
            tuple(blocks), *self._score_prior(values), self._effects_precision(values)
        )

    def _named(self, name: str) -> Tensor | None:
        return self.model.named_vars.get(self.model.name_for(name))

    def _used_by_others(self) -> set[Tensor]:
        """The variables on which a prior's parameters, or any term of the user's, depend."""
        declared = self.declared
        root = self.model.root
        stock = [x for group, x in self.scores.items() if group not in declared.own_scores]
        stock += declared.likelihoods
        others = [x for x in (*root.basic_RVs, *root.potentials) if x not in stock]
        inputs = [x for term in others if term in root.basic_RVs for x in term.owner.inputs]
        inputs += [term for term in others if term not in root.basic_RVs]
        return set(ancestors(inputs, blockers=root.basic_RVs)) & set(root.free_RVs)

    def _take(self, variables: Iterable[Tensor]) -> bool:
        """Draw all of these, unless one is held."""
        variables = list(variables)
        if self._held.intersection(variables):
            return False
        self.drawn += variables
        return True

    def _block(self, factors: slots.Factors, k: int, observation: Observation) -> BlockVariables:
        declared = self.declared
        names = declared.names
        pairs = slots.of_block(self.model, declared, factors, k)
        known = [
            (slot, prior)
            for slot, prior in pairs
            if prior is not None and not declared.is_custom(k) and self._take(prior.variables)
        ]
        noise = unwrapped(declared.noise[k]) if k in declared.noise else None
        if any(is_free(self.model, noise, kind, "log") for kind in _NOISE_KINDS):
            self._take([noise])
        family = []
        if k in declared.own:
            kinds = {
                "unconstrained": ~observation.shared,
                "unconstrained_shared": observation.shared,
            }
            family = [(self.model[names.own(name, k)], x) for name, x in kinds.items() if x.any()]
            self._take(variable for variable, _ in family)
        standard = self._named(names.own(STANDARD_RESIDUALS, k))
        if standard is not None and not self._take([standard]):
            raise ValueError(
                f"Your model uses {standard.name!r}, which Gibbs sampling integrates out. Sample "
                "it by NUTS, without GibbsStep."
            )
        return BlockVariables([slot for slot, _ in pairs], known, noise, family, standard)

    def _held_scores(self) -> Array:
        """(component). A prior of the user's is known if it is normal, with one sd in all rows."""
        held = np.ones(self.declared.structure.rank, dtype=bool)
        if self.standard_scores is not None:
            return held & (not self._take([self.standard_scores]))
        for group, variable in self.scores.items():
            if group in self.declared.own_scores:
                if not is_free(self.model, variable, basic.NormalRV):
                    continue
                if not all(parameters_of(variable)[1].type.broadcastable[:-1]):
                    continue
            held[group.columns] = not self._take([variable])
        return held

    def _layout(self, factors: slots.Factors) -> SamplerLayout:
        declared = self.declared
        prepared = declared.prepared
        steps = prepared.preprocessing
        cohort = prepared.cohort
        rows = RowReader.of(steps, prepared.statistics.columns.unit, cohort).read(cohort.whole())
        values = [x * np.nan if declared.is_custom(k) else x for k, x in enumerate(rows.values)]
        sides = {k: x for k, x in rows.sides.items() if not declared.is_custom(k)}
        n_sites = len(steps.design.sites)
        blocks = []
        for k, block in enumerate(self.blocks):
            residuals = Residuals.start(steps.n_features[k])
            sites: SiteEffects | None = None
            if declared.study:
                residuals = declared.study[k].residuals
            if n_sites:
                prior_mean, variance = declared.study[k].site_prior(n_sites)
                sites = SiteEffects.at(prior_mean, prior_mean, variance)
            free = np.sort([i for slot, _ in block.known for i in slot.positions]).astype(int)
            blocks.append(
                BlockLayout(factors.of_block[k], free, residuals, sites, declared.is_custom(k))
            )
        outcome = None
        if declared.outcome is not None:
            outcome = OutcomeLayout(
                terms=declared.outcome,
                values=cohort.need_outcome(),
                features=declared.values,
                of_person=steps.need_outcome().of_person,
                free=self._take(self.outcome_variables),
            )
        return SamplerLayout(
            rows=replace(rows, values=values, sides=sides),
            observations=self._observations,
            n_sites=n_sites,
            blocks=tuple(blocks),
            to_factors=factors.to_factors,
            held_scores=self._held_scores(),
            outcome=outcome,
            predictors=steps.design.positions(Role.PREDICTOR),
            held_effects=self._held_effects(),
        )

    def _held_effects(self) -> bool:
        """They are drawn given the scores, and so change any standard variables behind those.

        A person's outcome keeps the scores' lasting part as it is too, which a predictor cannot
        move within unless it has one value for each person and time.
        """
        declared = self.declared
        steps = declared.prepared.preprocessing
        if not declared.on_scores:
            return False
        if self.standard_scores in self._held:
            return True
        if steps.outcome is not None and steps.outcome.of_person:
            visits = declared.prepared.cohort.need_visits()
            by_time = pd.DataFrame(declared.predictors).groupby([visits.person, visits.time])
            if (by_time.nunique() > 1).any(axis=None):
                return True
        return not self._take(declared.on_scores.values())

    def _noise_prior(
        self, block: BlockVariables, observation: Observation, values: Values
    ) -> VariancePrior | None:
        variable = block.noise
        if variable is None or variable not in self.drawn:
            return None
        isotropic = variable.ndim == 0
        unit = observation.unit[0 if isotropic else slice(None)] ** 2
        given = [values[x] * 1.0 for x in parameters_of(variable)]
        if isinstance(variable.owner.op, basic.GammaRV):
            return VariancePrior(given[0], rate=unit / given[1], isotropic=isotropic)
        if isinstance(variable.owner.op, basic.InvGammaRV):
            return VariancePrior(-given[0], scale=given[1] / unit, isotropic=isotropic)
        return VariancePrior(1.0, isotropic=isotropic)

    def _family_prior(
        self, block: BlockVariables, observation: Observation, values: Values
    ) -> NormalParameters | None:
        if not block.family or block.family[0][0] not in self.drawn:
            return None
        mean = np.zeros(observation.n_parameters)
        sd = np.zeros(observation.n_parameters)
        for variable, columns in block.family:
            mean[columns], sd[columns] = (values[x].ravel() for x in parameters_of(variable))
        return NormalParameters(mean, sd**2)

    def _effects_precision(self, values: Values) -> Array | None:
        """All standardised terms and all components have one prior, which is normal or flat."""
        variable = next(iter(self.declared.on_scores.values()), None)
        if variable is None or variable not in self.drawn:
            return None
        unit = self.declared.prepared.preprocessing.design.units(Role.PREDICTOR)[0]
        sd = [values[x].flat[0] * unit for x in parameters_of(variable)[1:]] or [np.inf]
        to_components = self.layout.to_components
        return np.asarray(to_components.T @ to_components / sd[0] ** 2)

    def _score_prior(self, values: Values) -> tuple[ScorePrior, Array | None, Array]:
        layout = self.layout
        stock = np.full(layout.rank, self._factor_prior.is_standard)
        if not self.declared.own_scores:
            return self._factor_prior, None, stock
        mean = np.zeros((len(layout.rows), layout.rank))
        sd = np.ones((1, layout.rank))
        for group in self.declared.own_scores:
            stock[group.columns] = False
            if self.scores[group] in self.drawn:
                given = [values[x] for x in parameters_of(self.scores[group])]
                mean[:, group.columns], sd[:, group.columns] = given
        prior = ScorePrior(np.diag(sd[0] ** -2)).mapped(layout.to_factors)
        return prior, mean @ layout.to_factors.T, stock


_NOISE_KINDS = (basic.GammaRV, basic.InvGammaRV, pm.HalfFlat)
