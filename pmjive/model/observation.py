"""A block's family with all that the data add to it, and its cells' log density in numbers.

The numbers come from the family's kernel. The linear predictor is in the solver's units, and the
family's parameters are unconstrained, in a table with a row for each feature.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.special import logit

from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.model import constants
from pmjive.model.families.base import Family, Parameter
from pmjive.model.families.derived import DerivedKernel
from pmjive.model.families.gaussian import GAUSSIAN, Gaussian
from pmjive.model.families.kernels import Kernel
from pmjive.support.types import Array

#: Beyond this a probability rounds to 1, and its complement has no logarithm.
LIMIT = 30.0
#: The least standard deviation of a linear predictor, which differences are divided by.
NARROWEST = 1e-3
# The arrays for this many cells stay in the processor's cache.
_CACHED = 2**14
# With so many cells, numba saves more time in one fit than it takes to compile.
_WORTH_COMPILING = 2**21
_STEP = 1e-6
_SIDES = np.array([-1.0, 1.0])[:, None, None]


def tiles(values: Array) -> Iterator[slice]:
    """Spans of rows that are small enough for the cache."""
    step = _CACHED // values.shape[1] + 1
    return (slice(i, i + step) for i in range(0, len(values), step))


@cache
def nodes(number: int) -> tuple[Array, Array]:
    """Gauss-Hermite points and weights for a standard normal variable."""
    points, weights = np.polynomial.hermite_e.hermegauss(number)
    return points, weights / weights.sum()


@dataclass(frozen=True, eq=False)
class Observation:
    family: Family
    unit: Array  # (feature): the linear predictor is this times the solver's
    levels: Sequence[tuple[float, ...]] = ()  # of an ordinal block
    anchors: Sequence[int] = ()  # its cutpoints that are 0, which leaves room for an intercept
    compiled: bool = False  # whether the work ahead repays numba

    @cached_property
    def kernel(self) -> Kernel:
        return self.family._kernel or DerivedKernel(self.family, compiled=self.compiled)

    @property
    def gaussian(self) -> bool:
        return isinstance(self.family, Gaussian)

    @cached_property
    def declared(self) -> dict[str, Parameter]:
        kinds = self.family.parameters.items()
        return {name: x if isinstance(x, Parameter) else Parameter(x) for name, x in kinds}

    @cached_property
    def _columns(self) -> list[Parameter]:
        gaps = max(map(len, self.levels), default=2) - 2
        return [x for x in self.declared.values() for _ in range(gaps if self.levels else 1)]

    @property
    def n_parameters(self) -> int:
        return len(self._columns)

    @property
    def shared(self) -> Array:
        return np.array([x.shared for x in self._columns], dtype=bool)

    @property
    def pooled(self) -> bool:
        return not self.levels

    @property
    def prior(self) -> tuple[Array, Array]:
        """The mean and variance of each of the family's parameters, before any pooling."""
        centre = np.array([x.start for x in self._columns], dtype=float)
        return centre, np.full(len(centre), constants.PARAMETER_SD**2)

    def natural(self, theta: Any, xp: Any = np) -> dict[str, Any]:
        """The family's arguments from the table; `xp` is NumPy or PyTensor."""
        by_name = {}
        for c, (name, each) in enumerate(self.declared.items()):
            if each.kind == "cutpoints":
                steps, unused = self._cumulation
                gaps = xp.exp(theta[:, : self.n_parameters])
                by_name[name] = (gaps[:, :, None] * steps).sum(axis=1) + unused
            elif each.kind == "probability":
                by_name[name] = 1 / (1 + xp.exp(-theta[:, c]))
            elif each.kind == "real":
                by_name[name] = theta[:, c]
            else:
                size = self.unit if each.kind == "spread" else 1.0
                by_name[name] = each.lower + size * xp.exp(theta[:, c])
        return by_name

    def log_density(self, values: Array, eta: Array, own: Array) -> Array:
        """(node, row, feature), as `eta` is. Values of NaN give any number."""
        y = self._filled(values)
        natural = self.natural(own)
        terms: Array = self.kernel.varying(y, self.scaled(eta), **natural)
        return terms + self.kernel.fixed(y, **natural)

    def varying(self, values: Array, eta: Array, own: Array) -> Array:
        """(row, feature): the terms of the log density that depend on `eta`; 0 where missing."""
        terms = self.kernel.varying(
            self._filled(values), self.scaled(eta)[None], **self.natural(own)
        )
        return np.where(np.isnan(values), 0.0, terms[0])

    def fixed(self, values: Array, own: Array) -> Array:
        """By row, the terms of the log density that `expected` leaves out."""
        terms = self.kernel.fixed(self._filled(values), **self.natural(own))
        by_row: Array = np.einsum("ij,ij->i", terms, ~np.isnan(values))
        return by_row

    def expected(
        self, values: Array, eta: Array, sd: Array, natural: dict[str, Array], n_nodes: int = 5
    ) -> tuple[Array, Array, Array]:
        """The log density less `fixed`, its gradient and its curvature, over a normal `eta`.

        By Stein's identities the derivatives are averages of the density itself, so any will do.
        """
        y = self._filled(values)
        if np.isnan(y.flat[0]):  # there is no value at all
            return np.zeros(y.shape), np.zeros(y.shape), np.zeros(y.shape)
        expectations = self.kernel.expected(y, eta, sd)
        if expectations is None:
            x, w = nodes(n_nodes)
            density = self.kernel.varying(y, self.scaled(eta + x[:, None, None] * sd), **natural)
            sums = np.array([w, w * x, w * (1 - x**2)]) @ density.reshape(n_nodes, -1)
            value, gradient, curvature = sums.reshape(3, *y.shape)
            expectations = value, gradient / sd, curvature / (sd * sd)
        if y is not values:
            seen = 1.0 - np.isnan(values)
            return expectations[0] * seen, expectations[1] * seen, expectations[2] * seen
        return expectations

    def gradient(self, values: Array, eta: Array, sd: Array, own: Array) -> tuple[Array, Array]:
        """By feature, the expected gradient in the family's parameters, and their information.

        That is the sum of the cells' expected outer products of gradients, at the two nodes
        ``eta ± sd``. Finite differences give what the kernel does not.
        """
        moved = [
            self.natural(own + move) for move in np.eye(own.shape[1] + 1, own.shape[1], -1) * _STEP
        ]
        total: Any = 0.0
        information: Any = 0.0
        for rows in tiles(values):
            y = self._filled(values[rows])
            points = self.scaled(eta[rows] + _SIDES * sd[rows])
            scores = self.kernel.score(y, points, **moved[0])
            differences = scores is None
            if scores is None:
                base, *others = (self.kernel.varying(y, points, **natural) for natural in moved)
                scores = [(other - base) / _STEP for other in others]
            each = np.where(np.isnan(values[rows]), 0, scores).reshape(len(scores), -1, len(own))
            total += each.sum(axis=1).T / 2
            information += np.einsum("aij,bij->abj", each, each).T / 2
        if differences:
            return total, information
        first, *others = (np.column_stack(list(natural.values())) for natural in moved)
        jacobian = np.stack([(other - first) / _STEP for other in others], axis=1)
        return (jacobian @ total[..., None])[..., 0], jacobian @ information @ jacobian.mT

    def start(self, values: Array, offsets: Array) -> tuple[Array, Array]:
        """Intercepts by Newton's method on some of the rows, and the family's parameters."""
        own = np.tile(self.prior[0], (values.shape[1], 1))
        for j, levels in enumerate(self.levels):
            counts = (values[:, j, None] == np.arange(len(levels))).sum(axis=0) + 0.5
            own[j, : len(levels) - 2] = np.log(np.diff(logit(counts.cumsum()[:-1] / counts.sum())))
        some = slice(None, None, len(values) // 200 + 1)
        held = constants.INTERCEPT_SD**-2
        values, level = values[some], np.zeros(values.shape[1])
        for _ in range(constants.SEARCH_ITERATIONS):
            eta = level + offsets[some, None]
            sd = np.full(eta.shape, constants.FIRST_SD)
            _, gradient, curvature = self.expected(values, eta, sd, self.natural(own), 3)
            step = (gradient.sum(axis=0) - held * level) / (np.abs(curvature).sum(axis=0) + held)
            level += np.clip(step, -1, 1)
            if np.abs(step).max() < 0.05:
                break
        return level, own

    def scaled(self, eta: Array) -> Array:
        """The linear predictor as the family takes it."""
        return eta * self.unit if self.family.support == "real" else np.clip(eta, -LIMIT, LIMIT)

    def _filled(self, values: Array) -> Array:
        """Missing cells take a value that the family allows: their feature's least, or any one's.

        The named families all allow 0, and an ordinal feature may lack another's levels.
        """
        if not np.isnan(values.min(initial=0)):
            return values
        least = np.fmin.reduce(values)
        least[np.isnan(least)] = 0 if self.family._kernel else np.fmin.reduce(least)
        filled: Array = np.fmax(values, least)
        return filled

    @cached_property
    def _cumulation(self) -> tuple[Array, Array]:
        """Each cutpoint's multiple of each gap, and a barrier before the levels an item lacks."""
        gap = np.arange(self.n_parameters)[:, None]
        cut = np.arange(self.n_parameters + 1)
        sizes = np.array([[len(x)] for x in self.levels])
        anchors = np.array(self.anchors)
        steps = (gap < cut) * 1.0 - (gap < anchors[:, None, None])
        return steps * (gap < sizes[:, None] - 2), 150.0 * (cut > sizes - 2)


def observations_of(steps: Preprocessing, unit: Array, n_rows: int = 0) -> list[Observation]:
    """For every block. `unit` is the solver's, by feature; `n_rows` are about to be fitted."""
    observations = []
    for k, part in enumerate(steps.slices):
        coding = steps.codings.get(k)
        if coding is None:
            observations.append(Observation(GAUSSIAN, unit[part]))
        else:
            ordinal = steps.kept_in(k, coding.levels), steps.kept_in(k, coding.anchors)
            long = n_rows * len(unit[part]) >= _WORTH_COMPILING
            observations.append(Observation(coding.family, unit[part], *ordinal, long))
    return observations
