"""Features whose values pile up at one end, as they do at a limit of the measurement."""

import numpy as np

from pmjive.support.types import Array

#: Larger data are judged by this many cells; or by this many rows, if that is more.
CELLS = 2**20
ROWS = 200
# A pile has at least this many values, and this share of all. Less hardly bends a correlation.
_FEWEST = 8
_SHARE = 0.05
# And it is this many times as high as the next values' ties, which rounding alone would make.
_HEIGHT = 4
# Those next values are this many. A feature with fewer is no continuous one.
_NEIGHBOURS = 10


def piled(values: Array) -> Array:
    """(feature): whether its greatest value is far more common than the ones next to it.

    Whole numbers are counts or ratings, and so are a few levels of any size. Some amounts are
    simply 0, so a pile there counts only if every feature has one.
    """
    top = np.fmax.reduce(values)
    height = (values == top).sum(axis=0)
    n_values = (~np.isnan(values)).sum(axis=0)
    flags: Array = height >= np.maximum(_FEWEST, _SHARE * n_values)
    flags[flags] = (np.nan_to_num(values[:, flags]) % 1).any(axis=0)
    for j in np.flatnonzero(flags):
        levels, ties = np.unique(values[~np.isnan(values[:, j]), j], return_counts=True)
        is_continuous = len(levels) > _NEIGHBOURS
        flags[j] = is_continuous and height[j] >= _HEIGHT * ties[-1 - _NEIGHBOURS : -1].max()
    return flags if flags.all() else flags & (top != 0)
