"""Between the values of the PyMC model's variables and a `Draw`."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pmjive.data.preprocessing.design import Role
from pmjive.model.level_priors import RepeatedScores
from pmjive.solvers.gibbs.draw import BlockDraw, Draw, HorseshoeScales, OutcomeDraw
from pmjive.solvers.gibbs.horseshoe import variance_of
from pmjive.solvers.gibbs.reading import Reading, Values
from pmjive.solvers.gibbs.slots import HORSESHOE_VARIABLES
from pmjive.solvers.gibbs.sweep import Sweep
from pmjive.support.types import Array, Tensor


class Variables:
    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.layout = reading.layout
        self.declared = reading.declared

    @property
    def expressions(self) -> list[Tensor]:
        """Those whose values `draw` needs."""
        reading = self.reading
        expressions = [*reading.scores.values(), *reading.outcome_variables]
        expressions += self.declared.on_scores.values()
        for k, block in enumerate(reading.blocks):
            expressions += [slot.variable for slot in block.slots]
            expressions += [variable for _, prior in block.known for variable in prior.variables]
            expressions += [variable for variable, _ in block.family]
            expressions += [] if block.noise is None else [block.noise]
            expressions += [self.declared.personal[k]] if self.layout.keeps_personal(k) else []
        return [*expressions, self._lasting] if self.layout.keeps_lasting else expressions

    def draw(self, values: Values) -> Draw:
        layout = self.layout
        scores = np.empty((len(layout.rows), layout.rank))
        for group, variable in self.reading.scores.items():
            scores[:, group.columns] = values[variable]
        lasting = values[self._lasting] @ layout.to_factors.T if layout.keeps_lasting else None
        blocks = tuple(self._block(k, values) for k in range(len(layout.blocks)))
        effects = None
        if self.declared.on_scores:
            effects = np.hstack([values[variable] for variable in self.declared.on_scores.values()])
            effects = (effects * self._predictor_units) @ layout.to_factors.T
        return Draw(blocks, scores @ layout.to_factors.T, lasting, self._outcome(values), effects)

    def parameters(self, draw: Draw) -> dict[Tensor, Array]:
        """The values of the variables that are drawn, but for the scores and personal residuals."""
        values = {}
        for k, (block, drawn) in enumerate(zip(self.reading.blocks, draw.blocks, strict=True)):
            for slot, prior in block.known:
                scales = drawn.scales.get(slot.variable.name)
                if scales is None:
                    values[slot.variable] = slot.from_table(drawn.coefficients)
                    continue
                standard = drawn.coefficients[:, slot.positions] / np.sqrt(variance_of(*scales))
                values.update(zip(prior.variables, (*scales, standard), strict=True))
            if block.noise is not None:
                noise = self.layout.observations[k].unit ** 2 / drawn.precision
                values[block.noise] = noise if block.noise.ndim else np.asarray(noise[0])
            for variable, columns in block.family:
                values[variable] = drawn.own[0 if variable.ndim == 1 else slice(None), columns]
        if draw.effects is not None:
            effects = draw.effects @ self.layout.to_components.T / self._predictor_units
            for group, variable in self.declared.on_scores.items():
                values[variable] = effects[:, group.columns]
        if draw.outcome is not None:
            n_terms = self.layout.n_terms
            beta = (draw.outcome.coefficients[:, n_terms:] @ self.layout.to_factors).T
            arrays = [
                draw.outcome.coefficients[:, :n_terms].T,
                *(beta[group.columns] for group in self.declared.structure.groups),
                draw.outcome.features.T,
                *draw.outcome.likelihood.variables.values(),
            ]
            values.update(zip(self.reading.outcome_variables, arrays, strict=True))
        return {variable: x for variable, x in values.items() if variable in self.reading.drawn}

    def latents(self, draw: Draw, sweep: Sweep, rng: np.random.Generator) -> dict[Tensor, Array]:
        """The rest of those that are drawn. With people, they are drawn here given their sums."""
        reading = self.reading
        layout = self.layout
        scores = draw.scores @ layout.to_components.T
        values = {variable: scores[:, group.columns] for group, variable in reading.scores.items()}
        if reading.standard_scores in reading.drawn:
            prior = self.declared.score_prior
            assert isinstance(prior, RepeatedScores)
            by_level = sweep.expansion.level_variables(draw, rng) @ layout.to_components.T
            values[reading.standard_scores] = prior.standardised(by_level)
        for k, block in enumerate(draw.blocks):
            variable = reading.blocks[k].standard_residuals
            if variable is None or layout.people is None:
                continue
            personal = block.personal
            if not layout.keeps_personal(k):
                personal = sweep.cells.personal_mean(k, block, draw.scores)
                personal += sweep.cells.personal_deviations(k, block, rng)
            in_noise = personal * np.sqrt(block.precision)
            residuals = layout.blocks[k].residuals
            values[variable] = layout.people.standard_residuals(residuals, in_noise, rng)
        return {variable: x for variable, x in values.items() if variable in reading.drawn}

    @cached_property
    def _predictor_units(self) -> Array:
        return self.declared.prepared.preprocessing.design.units(Role.PREDICTOR)[:, None]

    @cached_property
    def _lasting(self) -> Tensor:
        with self.reading.model:
            scores = pt.concatenate(list(self.reading.scores.values()), axis=1)
            return self.declared.score_prior.lasting(scores)

    def _block(self, k: int, values: Values) -> BlockDraw:
        variables = self.reading.blocks[k]
        observation = self.layout.observations[k]
        n_features = len(observation.unit)
        coefficients = np.zeros((n_features, len(self.layout.columns[k])))
        for slot in variables.slots:
            coefficients[:, slot.positions] = slot.to_table(values[slot.variable])
        precision = np.ones(n_features)
        if variables.noise is not None:
            precision = observation.unit**2 / values[variables.noise]
        own = np.zeros((n_features, observation.n_parameters))
        for variable, columns in variables.family:
            own[:, columns] = values[variable]
        scales = {
            slot.variable.name: HorseshoeScales(*(values[x] for x in prior.variables[:2]))
            for slot, prior in variables.known
            if len(prior.variables) == len(HORSESHOE_VARIABLES)
        }
        block = BlockDraw(coefficients, precision, own, scales=scales)
        if not self.layout.keeps_personal(k):
            return block
        return replace(block, personal=values[self.declared.personal[k]] / observation.unit)

    def _outcome(self, values: Values) -> OutcomeDraw | None:
        if self.layout.outcome is None:
            return None
        likelihood = self.layout.outcome.terms.likelihood
        arrays = [values[variable] for variable in self.reading.outcome_variables]
        n_groups = len(self.declared.structure.groups)
        gamma, *betas, theta = arrays[: n_groups + 2]
        beta = np.vstack([gamma[:0], *betas]).T @ self.layout.to_components
        own = dict(zip(likelihood.variables, arrays[n_groups + 2 :], strict=True))
        return OutcomeDraw(np.hstack([gamma.T, beta]), theta.T, likelihood.at(own))
