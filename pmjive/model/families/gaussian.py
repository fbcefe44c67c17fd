"""The Gaussian family, which is the paper's."""

import pymc as pm
import pytensor.tensor as pt

from pmjive.model.families.base import Family
from pmjive.support.types import Array, Tensor


class Gaussian(Family):
    """Normal noise. Its blocks are centred, adjusted and scaled beforehand, by least squares."""

    name = "gaussian"

    def distribution(self, eta: Tensor, variance: Tensor) -> Tensor:
        return pm.Normal.dist(eta, pt.sqrt(variance))

    def moments(self, eta: Array, variance: Array) -> tuple[Array, Array]:
        return eta, variance


GAUSSIAN = Gaussian()
