"""Type aliases shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
BlockName: TypeAlias = str | int
Seed: TypeAlias = int | np.random.Generator | None
#: A PyTensor variable, or an array that PyTensor turns into a constant.
Tensor: TypeAlias = Any
Moments: TypeAlias = tuple[Array, Array]
