"""Whether rows look like repeated measurements of the same people.

The rows' leading principal scores are dealt into two halves. Among independent rows, a row's
nearest neighbour in one half is a stranger in the other. Groups and strong components show in a few
scores only, but two visits of one person are close in nearly all.
"""

import numpy as np
import pandas as pd

from pmjive.components.random_matrix import spectrum
from pmjive.support.types import Array

#: At most this many rows and features are looked at, which bounds the cost to a tenth of a second.
ROWS = 1000
FEATURES = 300
# With fewer scores, a few tight groups of subjects could fill both halves.
_FEWEST_SCORES = 24
_MOST_SCORES = 120


def share_with_a_twin(values: Array) -> float:
    """The share of rows whose neighbour is two standard errors closer than a stranger.

    That is 2% by chance. Features with mostly one value, and rows with mostly none, would make
    strangers look alike.
    """
    table = pd.DataFrame(values)
    ranks = table.rank()
    ties = (table.rank(method="max") - ranks).max() * 2 + 1
    table = ranks.loc[:, (ties < table.count() / 2) & (table.count() > len(table) / 2)]
    table = table[table.count(axis=1) > table.shape[1] / 2]
    if min(table.shape[1], len(table) // 3) < _FEWEST_SCORES:
        return 0.0
    scores = spectrum(((table - table.mean()) / table.std()).fillna(0).to_numpy())[1]
    number = min(scores.shape[1], len(table) // 3, _MOST_SCORES) // 2
    if number < _FEWEST_SCORES // 2:
        return 0.0
    halves = (scores[:, i : 2 * number : 2] for i in (0, 1))
    first, second = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-12) for x in halves)
    cosines = first @ first.T
    np.fill_diagonal(cosines, -1)
    nearest = cosines.argmax(axis=1)
    return float(np.mean((second * second[nearest]).sum(axis=1) * np.sqrt(number) > 2))
