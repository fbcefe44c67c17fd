"""The marginal PyMC model under priors, as a density over one unconstrained vector."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from scipy.optimize import minimize
from scipy.stats import ortho_group

from pmjive.backend.compat import interpret, interpreted, never_raising
from pmjive.components.orientation import Symmetry
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Group, Structure
from pmjive.data.prepare import Prepared
from pmjive.data.statistics.held import consecutive
from pmjive.model import marginal
from pmjive.model import variables as declaring
from pmjive.model.names import OBSERVATIONS
from pmjive.model.priors import Priors
from pmjive.model.supports import never_negative
from pmjive.support.types import Array, Tensor


class Target:
    """Makes no assumption about the priors, which may be the user's: it probes them instead."""

    @interpreted()
    def __init__(
        self,
        prepared: Prepared,
        structure: Structure,
        priors: Priors,
        *,
        observe: bool = True,
        outer: pm.Model | None = None,
    ) -> None:
        """`outer` is a model of the user's, whose variables the priors may depend on."""
        self.outer = outer
        self.prepared = prepared
        self.structure = structure
        with pm.Model(model=None) as self.model:
            self.declared = declaring.declare(prepared, structure, priors)
            if outer is not None:
                self._adopt(outer)
            if observe:
                marginal.observe_summary(self.declared)
        if self.model.discrete_value_vars:
            names = ", ".join(variable.name for variable in self.model.discrete_value_vars)
            raise ValueError(
                f"The priors have discrete variables ({names}), which neither NUTS nor find_MAP "
                "can move. Use a continuous prior, such as 'horseshoe' for sparsity."
            )
        point = self.model.initial_point(random_seed=0)
        values = [point[self.model.rvs_to_values[x].name] for x in self.model.free_RVs]
        self._shapes = {
            x: value.shape for x, value in zip(self.model.free_RVs, values, strict=True)
        }
        self._parts = dict(zip(self._shapes, consecutive([x.size for x in values]), strict=True))
        self._default = np.concatenate([value.ravel() for value in values])
        self.vector = pt.tensor("vector", dtype="float64", shape=self._default.shape)

    def _adopt(self, outer: pm.Model) -> None:
        """Take in the variables that the priors use. Discrete ones stay at their initial values."""
        model = self.model
        used = set(ancestors([*model.free_RVs, *model.deterministics, *model.potentials]))
        for variable in (x for x in outer.free_RVs if x in used):
            dims = outer.named_vars_to_dims.get(variable.name)
            for dim in set(dims or ()) - {None, *model.coords}:
                model.add_coord(dim, outer.coords[dim], length=outer.dim_lengths[dim])
            if variable.dtype.startswith("float"):
                transform = outer.rvs_to_transforms[variable]
                model.register_rv(variable, variable.name, dims=dims, default_transform=transform)
            else:
                value = outer.initial_point(random_seed=0)[variable.name]
                model.register_rv(variable, variable.name, dims=dims, observed=value)

    def express(self, expressions: Sequence[Tensor]) -> list[Tensor]:
        """Rewrite expressions in the model's variables, or in their values, in `vector`."""
        pieces = {
            self.model.rvs_to_values[x]: self.vector[part].reshape(self._shapes[x])
            for x, part in self._parts.items()
        }
        expressions = self.model.replace_rvs_by_values(list(expressions))
        return list(graph_replace(expressions, pieces, strict=False))

    def log_density(self, *, jacobian: bool, prior_only: bool = False) -> Tensor:
        priors = self.model.free_RVs + [x for x in self.model.potentials if x.name != OBSERVATIONS]
        density = self.model.logp(priors if prior_only else None, jacobian=jacobian)
        return never_raising(self.express([density])[0])

    @interpreted()
    def function(self, expressions: Sequence[Tensor]) -> Callable[[Array], list[Array]]:
        return interpret([self.vector], self.express(expressions))

    def parameters(self, vector: Array) -> Parameters:
        mean, loadings, noise = self._stacked(vector)
        return Parameters(loadings, noise, mean)

    @cached_property
    @interpreted()
    def log_prior(self) -> Callable[[Array], list[Array]]:
        return interpret([self.vector], [self.log_density(jacobian=False, prior_only=True)])

    @cached_property
    def has_hyperparameters(self) -> bool:
        return len(self._default) > sum(size.size for _, size, _ in self._natural(None))

    @cached_property
    @interpreted()
    def symmetries(self) -> dict[Group, Symmetry]:
        return {group: self._symmetry(group) for group in self.structure.groups}

    @interpreted()
    def locate(self, parameters: Parameters) -> tuple[Array, Array]:
        """A vector near `parameters` that the priors allow, and its rough standard errors."""
        vector = self._default.copy()
        error = np.ones(len(self._default))
        natural = self._natural(parameters)
        direct = np.zeros(len(vector), dtype=bool)
        for variable, wanted, spread in natural:
            # A positive variable is sampled as its logarithm, which is how noise is listed.
            free = self._free(variable)
            if free is not None:
                part = self._parts[free]
                vector[part] = wanted.ravel()
                error[part] = spread.ravel()
                direct[part] = True
        if direct.all():
            return vector, error

        steps = [(variable - wanted) / spread for variable, wanted, spread in natural]
        misfit = self.express([sum(pt.sqr(step).sum() for step in steps) / 2])[0]
        cost = misfit - self.log_density(jacobian=True, prior_only=True)
        evaluate = interpret([self.vector], [cost, pt.grad(cost, self.vector)])

        def objective(move: Array) -> tuple[float, Array]:
            value, gradient = evaluate(vector + error * move)
            return (float(value), gradient * error) if np.isfinite(value) else (1e300, 0 * move)

        optimum = minimize(
            objective, 0 * vector, jac=True, method="L-BFGS-B", options={"maxiter": 300}
        )
        vector = vector + error * optimum.x
        # Random signs let one gradient stand for the length of each column of the Jacobian.
        rng = np.random.default_rng(0)
        probes = [step.type() for step in steps]
        total = self.express([sum((x * y).sum() for x, y in zip(steps, probes, strict=True))])[0]
        gradient = interpret([self.vector, *probes], [pt.grad(total, self.vector)])
        slopes = [
            gradient(vector, *(rng.choice([-1.0, 1.0], x.shape) for _, x, _ in natural))[0]
            for _ in range(8)
        ]
        return vector, np.where(direct, error, 1 / np.sqrt(1 + np.mean(np.square(slopes), axis=0)))

    def values_near(self, parameters: Parameters) -> dict[str, Array]:
        """By name, the values of the free variables where `locate` leads."""
        variables = self.model.free_RVs
        values = self.function(variables)(self.locate(parameters)[0])
        return {variable.name: x for variable, x in zip(variables, values, strict=True)}

    def whitened(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        """A variable that is roughly standard normal in the posterior, and `vector` in terms of it.

        A column of loadings is as uncertain, in each direction, as its block varies in it. Sampling
        in those units takes half the steps and mixes several times better.
        """
        centre, error = self.locate(parameters)
        move = self.vector.type()
        pieces = {variable: move[part] for variable, part in self._parts.items()}
        for (group, k), variable in self.declared.loadings.items():
            free = self._free(variable)
            part = self.prepared.preprocessing.slices[k]
            if free is not None and self.symmetries[group].rotate:
                unit = self.prepared.statistics.columns.unit[part]
                noise = np.maximum(parameters.noise[part], 0.01 * unit**2)
                white = parameters.loadings[part, self.structure.mask[k]] / np.sqrt(noise)[:, None]
                axes, lengths, _ = np.linalg.svd(white, full_matrices=False)
                piece = pieces[free].reshape(self._shapes[free])
                stretch = axes * (np.sqrt(1 + lengths**2) - 1)
                pieces[free] = (piece + stretch @ (axes.T @ piece)).reshape(
                    (len(axes) * group.rank,)
                )
        joined = pt.specify_shape(pt.concatenate(list(pieces.values())), centre.shape)
        return move, centre + error * joined

    @cached_property
    def scales(self) -> set[str]:
        """The priors' variables along components that have no sign to change."""
        dims = [self.declared.names.component(group) for group in self.structure.groups]
        return never_negative(self.model, dims)

    @cached_property
    def _stacked(self) -> Callable[[Array], list[Array]]:
        return self.function(self.declared.stacked())

    def _natural(self, parameters: Parameters | None) -> list[tuple[Tensor, Array, Array]]:
        """Each parameter's expression, its value in `parameters` and its rough standard error."""
        statistics = self.prepared.statistics
        slices = self.prepared.preprocessing.slices
        unit = statistics.columns.unit
        counts = statistics.counts
        if parameters is None:
            parameters = Parameters(np.zeros((len(unit), self.structure.rank)), unit**2, 0 * unit)
        error = np.sqrt(np.maximum(parameters.noise, 0.01 * unit**2) / counts)
        natural_values = []
        for (group, k), variable in self.declared.loadings.items():
            wanted = parameters.loadings[slices[k], group.columns]
            natural_values.append(
                (variable, wanted, np.broadcast_to(error[slices[k], None], wanted.shape))
            )
        for k, variable in self.declared.noise.items():
            wanted = np.log(parameters.noise[slices[k]])
            cells = counts[slices[k]]
            if self.prepared.isotropic[k]:
                wanted = np.asarray(wanted[0])
                cells = cells.sum()
            natural_values.append((pt.log(variable), wanted, np.asarray(np.sqrt(2 / cells))))
        for k, variable in self.declared.mean.items():
            natural_values.append((variable, parameters.mean[slices[k]], error[slices[k]]))
        return natural_values

    def _free(self, expression: Tensor) -> Tensor | None:
        """The free variable whose unconstrained value is exactly this expression, if any."""
        logged = expression.owner.op == pt.log
        variable = declaring.unwrapped(expression.owner.inputs[0] if logged else expression)
        if variable not in self._parts:
            return None
        transform = getattr(self.model.rvs_to_transforms[variable], "name", None)
        return variable if transform == ("log" if logged else None) else None

    def _symmetry(self, group: Group) -> Symmetry:
        """Rotate every variable along the group's components, and see if the prior notices."""
        if not self.declared.score_prior.is_standard:
            return Symmetry(False, False, False)
        rng = np.random.default_rng(0)
        dim = self.declared.names.component(group)
        vector = self._default + rng.standard_normal(len(self._default)) * (
            0.3 * np.abs(self._default) + 0.3 * (self._default == 0)
        )
        (before,) = self.log_prior(vector)
        loadings = self.parameters(vector).loadings

        def unchanged_by(rotation: Array) -> bool:
            rotated = vector.copy()
            for variable, part in self._parts.items():
                if (self.model.named_vars_to_dims.get(variable.name) or [None])[-1] == dim:
                    if self._shapes[variable][-1] != group.rank:  # constrained across them
                        return False
                    matrix = np.abs(rotation) if variable.name in self.scales else rotation
                    rotated[part] = (vector[part].reshape(-1, group.rank) @ matrix).ravel()
            expected = loadings[:, group.columns] @ rotation
            got = self.parameters(rotated).loadings[:, group.columns]
            unit = self.prepared.statistics.columns.unit[:, None]
            return bool(
                np.allclose(got / unit, expected / unit)
                and np.isclose(self.log_prior(rotated)[0], before, rtol=1e-10, atol=1e-8)
            )

        identity = np.eye(group.rank)
        flip = unchanged_by(-identity)
        permute = unchanged_by(np.roll(identity, 1, axis=0))
        general = ortho_group.rvs(group.rank, random_state=rng) if group.rank > 1 else identity
        return Symmetry(flip and permute and unchanged_by(general), flip, permute)
