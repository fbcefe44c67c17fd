"""The priors that a variational fit learns, as makers of PyMC variables for `Priors`.

Their sizes are relative to the data's spread, which PyMC's model hands them as `scale`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pmjive.support.types import Array, Tensor

# NUTS cannot sample a point mass, so the spike is a normal this much narrower than the slab.
_SPIKE = 0.02


class _ByValue:
    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(x, getattr(other, name)) for name, x in vars(self).items()
        )

    __hash__ = None  # type: ignore[assignment]


@dataclass(frozen=True, eq=False)
class NormalLoadings(_ByValue):
    """Normal, with one standard deviation for each component; or zero but for a share `slab`."""

    sd: Array
    slab: Array | None = None

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        _check_rank(name, len(self.sd), scale)
        if self.slab is None:
            return pm.Normal(name, 0, scale * self.sd, dims=dims)
        weights = np.column_stack([1 - self.slab, self.slab])
        widths = (scale * self.sd)[..., None] * np.array([_SPIKE, 1])
        return pm.NormalMixture(name, w=weights, mu=0 * widths, sigma=widths, dims=dims)


@dataclass(frozen=True, eq=False)
class MixedLoadings(_ByValue):
    """Combinations of a block's standard normal patterns, which its groups have in common."""

    block: str
    weights: Array  # (pattern, component)

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        _check_rank(name, self.weights.shape[1], scale)
        model, common = pm.modelcontext(None), f"patterns_{self.block}"
        if model.name_for(common) not in model.named_vars:
            model.add_coord(f"pattern_{self.block}", np.arange(len(self.weights)))
            pm.Normal(common, dims=(dims[0], f"pattern_{self.block}"))
        return pm.Deterministic(name, scale * (model[common] @ self.weights), dims=dims)


@dataclass(frozen=True, eq=False)
class InverseGammaNoise(_ByValue):
    shape: float
    rate: Array  # (feature)

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        rate = self.rate if self.rate.shape == scale.shape else self.rate.mean()
        return pm.InverseGamma(name, alpha=np.float64(self.shape), beta=rate * scale, dims=dims)


@dataclass(frozen=True, eq=False)
class NormalParameters(_ByValue):
    """On a family's unconstrained parameters, in the place of a Gaussian block's noise prior."""

    mean: Array
    variance: Array

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        raise ValueError(
            f"The prior for {name!r} was learnt for a block that is not Gaussian; give this model "
            "the same family=."
        )


def _check_rank(name: str, rank: int, scale: Array) -> None:
    if scale.shape[1] != rank:
        raise ValueError(
            f"The prior for {name!r} was learnt at other ranks; make the model with **fit.ranks."
        )
