"""What a family is."""

from typing import Any

from pmjive.support.types import Array, Tensor


class Family:
    """How a block's linear predictor becomes its observations."""

    def distribution(self, eta: Tensor, **parameters: Any) -> Tensor:
        """The PyMC distribution of the cells whose linear predictor is `eta`."""
        raise NotImplementedError

    def moments(self, eta: Array, **parameters: Any) -> tuple[Array, Array]:
        """The mean and the variance of that distribution."""
        raise NotImplementedError
