"""The named families' log densities in the form that the solver's inner loop needs.

    log p(y | eta) = fixed(y) + varying(y, eta)

The loop averages over `eta` in every cell and sweep, so the costly terms that do not depend on it
are kept apart. The family's PyMC distribution stays its definition, and the tests hold each kernel
to it. Values are (row, feature), and `eta` has a leading dimension of quadrature nodes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import digamma, gammaln

from pmjive.support.types import Array

#: Stands for an infinite cutpoint; its exponential is still finite.
FAR = 300.0


class Kernel:
    def fixed(self, y: Array, *args: Any, **parameters: Any) -> Array:
        return np.zeros(y.shape)

    def varying(self, y: Array, eta: Array, **parameters: Array) -> Array:
        terms: Array = self.cell(y, eta, *(*self.arguments(y, **parameters), 0.0, 0.0)[:2])
        return terms

    def arguments(self, y: Array, *args: Any, **parameters: Any) -> Sequence[Array]:
        """What `cell` takes beside the value: at most two numbers, by feature or by cell."""
        return list(parameters.values())

    @staticmethod
    def cell(y: Any, eta: Any, a: Any, b: Any, /) -> Any:
        """`varying`, in arithmetic that NumPy does on arrays and numba on single numbers."""
        raise NotImplementedError

    def score(self, y: Array, eta: Array, *args: Any, **parameters: Any) -> list[Array] | None:
        """The log density's derivative in each parameter; None leaves it to finite differences."""
        return None

    @staticmethod
    def expected(y: Any, mean: Any, sd: Any) -> tuple[Any, Any, Any] | None:
        """`varying`, its gradient and its curvature over a normal `eta`, in closed form."""
        return None


class BernoulliKernel(Kernel):
    @staticmethod
    def cell(y: Any, eta: Any, _: Any, __: Any) -> Any:
        return -np.log(1 + np.exp((1 - 2 * y) * eta))


class PoissonKernel(Kernel):
    def fixed(self, y: Array) -> Array:
        return -_at_counts(gammaln, y, np.ones(y.shape[1]))

    @staticmethod
    def cell(y: Any, eta: Any, _: Any, __: Any) -> Any:
        return y * eta - np.exp(eta)

    @staticmethod
    def expected(y: Any, mean: Any, sd: Any) -> tuple[Any, Any, Any]:
        """The rate is log-normal, with the mean ``exp(mean + sd**2 / 2)``."""
        rate = np.exp(mean + sd * sd / 2)
        return y * mean - rate, y - rate, rate


class NegativeBinomialKernel(Kernel):
    def fixed(self, y: Array, alpha: Array) -> Array:
        ways = _at_counts(gammaln, y, alpha) - _at_counts(gammaln, y, np.ones(len(alpha)))
        terms: Array = ways - gammaln(alpha) - y * np.log(alpha)
        return terms

    @staticmethod
    def cell(y: Any, eta: Any, alpha: Any, _: Any) -> Any:
        return y * eta - (y + alpha) * np.log(1 + np.exp(eta) * (1 / alpha))

    def score(self, y: Array, eta: Array, alpha: Array) -> list[Array]:
        ratio = 1 + np.exp(eta) * (1 / alpha)
        fixed = _at_counts(digamma, y, alpha) - digamma(alpha) + 1
        return [fixed - np.log(ratio) - (1 + y / alpha) / ratio]


class StudentTKernel(Kernel):
    def fixed(self, y: Array, sigma: Array, nu: Array) -> Array:
        scale = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(np.pi * nu * sigma**2) / 2
        return np.broadcast_to(scale, y.shape)

    @staticmethod
    def cell(y: Any, eta: Any, sigma: Any, nu: Any) -> Any:
        return -(nu + 1) / 2 * np.log(1 + (y - eta) ** 2 * (1 / (nu * sigma**2)))

    def score(self, y: Array, eta: Array, sigma: Array, nu: Array) -> list[Array]:
        ratio = 1 + np.square(y - eta) * (1 / (nu * sigma**2))
        excess = nu - (nu + 1) / ratio
        tails = digamma((nu + 1) / 2) - digamma(nu / 2)
        return [excess / sigma, (tails + excess / nu - np.log(ratio)) / 2]


class OrdinalKernel(Kernel):
    """With a value's own two cutpoints, its probability is

    (1 - exp(low - high)) / (1 + exp(eta - high)) / (1 + exp(low - eta))
    """

    def fixed(self, y: Array, cutpoints: Array) -> Array:
        return _of_level(y, np.log(-np.expm1(-_widths(cutpoints))))[0]

    def arguments(self, y: Array, cutpoints: Array) -> list[Array]:
        """``exp(low)`` and ``exp(-high)``."""
        edges = np.exp(_edges(cutpoints))
        return _of_level(y, edges[:, :-1], 1 / edges[:, 1:])

    @staticmethod
    def cell(y: Any, eta: Any, low: Any, high: Any) -> Any:
        odds = np.exp(eta)
        return -np.log((1 + low * high) + odds * high + low / odds)

    def score(self, y: Array, eta: Array, cutpoints: Array) -> list[Array]:
        (low, high) = self.arguments(y, cutpoints)
        odds = np.exp(eta)
        (apart,) = _of_level(y, 1 / np.expm1(_widths(cutpoints)))
        high = (apart + 1) - 1 / (1 + odds * high)
        low = apart + low / (odds + low)
        return [(y == c) * high - (y == c + 1) * low for c in range(cutpoints.shape[1])]


def _edges(cutpoints: Array) -> Array:
    far = np.full((len(cutpoints), 1), FAR)
    return np.hstack([-far, cutpoints, far])


def _widths(cutpoints: Array) -> Array:
    """(feature, level). The levels that a feature lacks have none, and are never looked up."""
    widths: Array = np.diff(_edges(cutpoints)).clip(1e-300)
    return widths


def _of_level(y: Array, *tables: Array) -> list[Array]:
    """Each value's entry in tables that are (feature, level)."""
    index = y.astype(np.intp) + np.arange(y.shape[1]) * tables[0].shape[1]
    return [table.take(index) for table in tables]


def _at_counts(function: Callable[[Array], Array], y: Array, shift: Array) -> Array:
    """``function(y + shift)``. Small counts recur, so a table by feature serves most cells."""
    size = int(min(y.max(initial=0), len(y) // 8)) + 1
    (by_cell,) = _of_level(np.minimum(y, size - 1), function(shift[:, None] + np.arange(size)))
    large = np.flatnonzero(y >= size)
    by_cell.put(large, function(y.take(large) + shift[large % len(shift)]))
    return by_cell
