"""How large a component can look when it is fitted to pure noise."""

from typing import Any

import numpy as np


def largest_noise(p: Any, n: Any, margin: float) -> Any:
    """A bound on the largest squared singular value of an n × p matrix of standard normals.

    It is the Marchenko-Pastur edge plus `margin` Tracy-Widom scales (Johnstone, 2001). A margin of
    2 is exceeded about once in a hundred times.
    """
    root = np.sqrt(p) + np.sqrt(n)
    return root**2 + margin * root * (1 / np.sqrt(p) + 1 / np.sqrt(n)) ** (1 / 3)
