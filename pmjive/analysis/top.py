"""The features that load most on a component."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmjive.analysis.access import loading_bounds, loadings_on, point
from pmjive.components.structure import block_position
from pmjive.results.base import Result
from pmjive.results.variational import VariationalFit
from pmjive.support.messages import check_integer, quote


def top_loadings(
    result: Result,
    component: str,
    *,
    n: int | Mapping[Any, int] | None = None,
    percentile: float | Mapping[Any, float] | None = None,
) -> pd.DataFrame:
    """Each block's largest loadings on a component, in absolute value.

    Parameters
    ----------
    result : Fit or Posterior
    component : str
        Or "outcome", for the features' covariances with the outcome's standardised linear
        predictor, without the covariates. With three or more classes that is their best predicted
        contrast, and "outcome[A]" is class A against the rest.
    n : int or dict, optional
        How many to keep of each block; 10 unless `percentile` covers the block.
    percentile : float or dict, optional
        Keep those at or above this percentile of the block's absolute loadings, such as 90.

    Returns
    -------
    DataFrame
        `block`, `feature`, `loading`, and `scaled`: the loading over the component's largest in
        any block. For a posterior or a variational fit these are means, and `lower` and `upper`
        bound 90% of `scaled`. A variational fit adds the `false_sign_rate`.
    """
    component, arrays = loadings_on(result, component)
    counts, percentiles = (_by_block(result, *x) for x in (("n", n), ("percentile", percentile)))
    largest = max(float(np.abs(point(array)).max()) for array in arrays.values()) or 1.0
    frames = []
    for name, array in arrays.items():
        values = point(array).values
        level = percentiles.get(name)
        if level is None:
            number = check_integer("n", counts.get(name, 10), 0)
        elif name in counts or not 0 <= level <= 100:
            raise ValueError(f"For block {quote(name)} give n, or a percentile from 0 to 100.")
        else:
            number = int(np.sum(np.abs(values) >= np.percentile(np.abs(values), level)))
        chosen = np.argsort(-np.abs(values), kind="stable")[:number]
        table = {
            "block": name,
            "feature": array["feature"].values[chosen],
            "loading": values[chosen],
        }
        table["scaled"] = values[chosen] / largest
        if "component" not in array.coords:  # the outcome's pattern has no intervals
            frames.append(pd.DataFrame(table))
            continue
        c = result.loadings[name].indexes["component"].get_loc(component)
        ends = loading_bounds(result, name)
        if ends is not None:
            table["lower"], table["upper"] = ends[:, chosen, c] / largest
        if isinstance(result, VariationalFit):
            table["false_sign_rate"] = result.false_sign_rate[name].values[chosen, c]
        frames.append(pd.DataFrame(table))
    return pd.concat(frames, ignore_index=True)


def _by_block(result: Result, argument: str, value: Any) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        return {} if value is None else dict.fromkeys(result.blocks, value)
    for name in value:
        block_position(name, result.blocks, argument)
    return value
