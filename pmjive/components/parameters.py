"""The model's parameters as plain arrays, with the blocks' features stacked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmjive.support.types import Array


@dataclass(frozen=True)
class Parameters:
    """One set of parameters, or a batch of them along leading dimensions."""

    loadings: Array  # (..., feature, component); zero where a component does not load
    noise: Array  # (..., feature), variances
    mean: Array  # (..., feature); zero unless cells are missing

    def __getitem__(self, index: Any) -> "Parameters":
        return Parameters(self.loadings[index], self.noise[index], self.mean[index])

    def __len__(self) -> int:
        return len(self.noise)

    @classmethod
    def stack(cls, items: Sequence["Parameters"]) -> "Parameters":
        return cls(
            np.stack([item.loadings for item in items]),
            np.stack([item.noise for item in items]),
            np.stack([item.mean for item in items]),
        )

    def flat(self) -> "Parameters":
        """The same parameters with exactly one leading dimension."""
        shape = (int(np.prod(self.noise.shape[:-1])), self.noise.shape[-1])
        return Parameters(
            self.loadings.reshape(*shape, self.loadings.shape[-1]),
            self.noise.reshape(shape),
            self.mean.reshape(shape),
        )

    def rescaled(self, factor: Array) -> "Parameters":
        """The parameters of data whose features are multiplied by `factor`."""
        return Parameters(
            self.loadings * factor[:, None], self.noise * factor**2, self.mean * factor
        )

    def rotated(self, rotation: Array) -> "Parameters":
        return Parameters(self.loadings @ rotation, self.noise, self.mean)

    def spread(self) -> Array:
        """(feature): its implied standard deviation, with the variance averaged over a batch."""
        flat = self.flat()
        spread: Array = np.sqrt((np.square(flat.loadings).sum(axis=-1) + flat.noise).mean(axis=0))
        return spread

    def variance_shares(self, slices: Sequence[slice]) -> Array:
        """Each component's share of each block's implied variance: (..., block, component)."""
        shares = []
        for part in slices:
            loadings = self.loadings[..., part, :]
            signal = np.einsum("...jc,...jc->...c", loadings, loadings)
            total = signal.sum(axis=-1) + self.noise[..., part].sum(axis=-1)
            shares.append(signal / total[..., None])
        return np.stack(shares, axis=-2)
