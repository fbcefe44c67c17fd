"""Anderson mixing: the combination of a map's recent results whose changes cancel best."""

import numpy as np

from pmjive.support.types import Array

_DEPTH = 9


class Mixer:
    """Keeps the differences between successive steps in place, since copying them is slow."""

    def __init__(self, size: int) -> None:
        self._images, self._changes = np.empty((2, _DEPTH, size))
        self._gram = np.empty((_DEPTH, _DEPTH))
        self.forget()

    def forget(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._count = 0

    def propose(self, point: Array, image: Array) -> Array:
        """Record that the map takes `point` to `image`, and guess its fixed point."""
        result = image.ravel()
        change = (image - point).ravel()
        last = self._last
        self._last = (result, change)
        if last is None:
            return image.copy()
        row = self._count % _DEPTH
        self._count = self._count + 1
        np.subtract(result, last[0], out=self._images[row])
        np.subtract(change, last[1], out=self._changes[row])
        held = slice(min(self._count, _DEPTH))
        changes = self._changes[held]
        self._gram[row, held] = self._gram[held, row] = changes @ changes[row]
        weights = np.linalg.lstsq(self._gram[held, held], changes @ change, 1e-12)[0]
        return (result - weights @ self._images[held]).reshape(image.shape)
