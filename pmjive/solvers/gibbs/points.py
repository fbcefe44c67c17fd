"""Sweeps of a PyMC point, which may hold variables that other steps update."""

from collections.abc import Mapping

import numpy as np

from pmjive.backend.compat import interpreted
from pmjive.solvers.gibbs.draw import Draw
from pmjive.solvers.gibbs.expansion import Expansion
from pmjive.solvers.gibbs.reading import Reading, Values
from pmjive.solvers.gibbs.sweep import Sweep
from pmjive.solvers.gibbs.variables import Variables
from pmjive.support.types import Array, Tensor

#: By name, the values of a model's free variables on their unconstrained scales.
Point = dict[str, Array]


class PointSweeps:
    @interpreted()
    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self.variables = Variables(reading)
        root = reading.model.root
        self.held = [variable for variable in root.free_RVs if variable not in reading.drawn]
        wanted = [*reading.parameters, *self.variables.expressions, *self.held]
        self._expressions = list(dict.fromkeys(wanted))
        outputs = root.replace_rvs_by_values(self._expressions)
        self._evaluate = root.compile_fn(outputs, inputs=root.value_vars, on_unused_input="ignore")
        self.default: Point = root.initial_point(random_seed=0)
        self.expansion = Expansion(reading.layout, reading.priors(self.values(self.default)))

    def new_sweep(self) -> Sweep:
        """For one chain."""
        return Sweep(self.reading.layout, self.expansion)

    def values(self, point: Point) -> Values:
        return dict(zip(self._expressions, self._evaluate(point), strict=True))

    def step(self, point: Point, sweep: Sweep, rng: np.random.Generator) -> Point:
        values = self.values(point)
        draw = sweep(self.variables.draw(values), self.reading.priors(values), rng)
        return self.with_draw(point, draw, sweep, rng)

    def with_draw(self, point: Point, draw: Draw, sweep: Sweep, rng: np.random.Generator) -> Point:
        values = self.variables.parameters(draw) | self.variables.latents(draw, sweep, rng)
        return point | self._unconstrained(values)

    def _unconstrained(self, values: Mapping[Tensor, Array]) -> Point:
        """A variable that is drawn has no transform, or the logarithm."""
        root = self.reading.model.root
        point = {}
        for variable, value in values.items():
            is_logged = root.rvs_to_transforms[variable] is not None
            free = root.rvs_to_values[variable]
            point[free.name] = np.array(np.log(value) if is_logged else value, dtype=free.dtype)
        return point
