"""The update of pseudo-observations as one compiled loop, for fits long enough to repay it.

It does cell by cell what `pseudo.refresh` does with arrays, from the same kernels.
"""

from collections.abc import Callable
from functools import cache
from threading import Lock
from typing import Any

import numpy as np

from pmjive.model.constants import PULL
from pmjive.model.families.kernels import Kernel, PoissonKernel
from pmjive.model.observation import LIMIT, NARROWEST, Observation, nodes
from pmjive.support.types import Array

_COMPILING = Lock()


def update(
    each: Observation,
    own: Array,
    cells: tuple[Array, Array, Array, Array, Array],
    offsets: Array,
    settings: tuple[float, float, int],
) -> Array:
    """Change the `cells` (values, mean, variance, w, h) in place, and return the rows' remainders.

    The `settings` are the widest standard deviation, the share of the move, and the nodes' number.
    """
    widest, share, n_nodes = settings
    values = cells[0]
    real = each.family.support == "real"
    given = each.kernel.arguments(
        np.fmax(values, 0) if each.levels else values, **each.natural(own)
    )
    a, b = (np.broadcast_to(x, values.shape) for x in [*given, *np.zeros((2, 1))][:2])
    unit, limit = (each.unit, np.inf) if real else (np.ones(len(each.unit)), LIMIT)
    with _COMPILING:
        loop = _loop(each.family._kernel)
    return loop(*cells, a, b, offsets[:, 0], unit, *nodes(n_nodes), limit, widest, share)


@cache
def _loop(kernel: Kernel) -> Callable[..., Array]:
    import numba

    cell = numba.njit(kernel.cell)
    closed = isinstance(kernel, PoissonKernel)
    lognormal = numba.njit(PoissonKernel.expected)
    changed = numba.float64[:, :]
    read = numba.types.Array(numba.float64, 2, "A", readonly=True)
    vector = read.copy(ndim=1)
    number = numba.float64
    signature: Any = (read, *[changed] * 4, read, read, *[vector] * 4, *[number] * 3)

    @numba.njit(signature, nogil=True, error_model="numpy")
    def loop(
        values: Array,
        mean: Array,
        variance: Array,
        w: Array,
        h: Array,
        a: Array,
        b: Array,
        offset: Array,
        unit: Array,
        points: Array,
        weights: Array,
        limit: float,
        widest: float,
        share: float,
    ) -> Array:
        remainder = np.zeros(len(values))
        for i in range(values.shape[0]):
            for j in range(values.shape[1]):
                y = values[i, j]
                m = mean[i, j]
                v = variance[i, j]
                mean[i, j] = eta = m + offset[i]
                variance[i, j] = sd = min(max(np.sqrt(v), NARROWEST), widest)
                if np.isnan(y):
                    continue
                if closed:
                    value, gradient, curvature = lognormal(y, eta, sd)
                else:
                    value = gradient = curvature = 0.0
                    for n in range(len(points)):
                        x = points[n]
                        point = min(max((eta + x * sd) * unit[j], -limit), limit)
                        term = weights[n] * cell(y, point, a[i, j], b[i, j])
                        value += term
                        gradient += term * x
                        curvature += term * (1 - x * x)
                    gradient = gradient / sd
                    curvature = curvature / (sd * sd)
                curvature = max(curvature, abs(gradient) * (1 / PULL))
                w[i, j] = (1 - share) * w[i, j] + share * curvature
                h[i, j] = (1 - share) * h[i, j] + share * (gradient + curvature * m)
                remainder[i] += value - h[i, j] * m + w[i, j] * (m * m + v) / 2
        return remainder

    compiled: Callable[..., Array] = loop
    return compiled
