"""Relate each component's scores to outside variables."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmjive.analysis.access import check_component, check_result, outside, point, scored
from pmjive.data.preprocessing.covariates import levels_of
from pmjive.data.reading.hints import misread_numbers
from pmjive.data.reading.tables import holds_numbers
from pmjive.results.base import Result
from pmjive.support.messages import DataWarning, as_labels, listing, quote, warn
from pmjive.support.types import Array

_COLUMNS = [
    *("component", "group", "variable", "level", "reference", "n"),
    *("coefficient", "test", "statistic", "p", "q", "r2", "note", "n_unscored"),
]


def associate(
    result: Result,
    variables: pd.DataFrame | pd.Series,
    *,
    components: Collection[str] | None = None,
    categorical: Collection[Any] = (),
    reference: Mapping[Any, Any] | None = None,
) -> pd.DataFrame:
    """Regress each outside variable on each component's scores, one component at a time.

    A numeric variable gets a linear regression, and any other a multinomial logistic one. The
    scores, a posterior's means, are taken as known. Variables that went into a block, or that were
    used to choose the ranks, will look more strongly associated than they are.

    Parameters
    ----------
    result : Fit or Posterior
    variables : DataFrame or Series
        Indexed by subject. A subject who lacks a value is left out for that variable.
    components : list of str, optional
        All by default.
    categorical : list, optional
        Numeric variables whose values are levels, such as a count of alleles.
    reference : dict, optional
        The reference level of categorical variables. By default the first: a pandas Categorical's
        own, or else the lowest.

    Returns
    -------
    DataFrame
        One row for each component, variable and non-reference `level`: the number of subjects `n`,
        the `coefficient` of the score, the `test` ("t" or "z") and its `statistic`, `p`, the
        Benjamini-Hochberg `q` over the whole table, and `r2` (McFadden's for a categorical
        variable). Where there is no estimate, as under perfect separation, `note` says why. A
        subject with no data in any of a component's blocks has no score, and is left out of its
        rows; `n_unscored` counts those.

    Warns
    -----
    DataWarning
        If some rows have no estimate.
    """
    from statsmodels.stats.multitest import multipletests

    check_result(result)
    table, scores = outside(result, variables), point(result.scores)
    reference = dict(reference or {})
    categorical = as_labels(categorical)
    if unknown := [name for name in (*categorical, *reference) if name not in table.columns]:
        raise ValueError(f"variables has no column {listing(unknown)}; it has {listing(table)}.")
    if components is not None:
        scores = scores.sel(component=[check_component(result, x) for x in as_labels(components)])
    informed = {name: scored(result, name) for name in scores["component"].values}

    rows = []
    for name, column in table.items():
        column = column.dropna()
        levels = _levels(name, column, name in categorical, reference)
        values = scores.values[scores.indexes["subject"].get_indexer(column.index)]
        for x, component, group in zip(
            values.T, scores["component"].values, scores["group"].values, strict=True
        ):
            known = column.index.isin(informed[component])
            x, y = x[known], column[known]
            labels = {"component": component, "group": group, "variable": name, "note": ""}
            labels |= {"n": len(x), "n_unscored": int((~known).sum())}
            found = _linear(x, y) if levels is None else _logistic(x, y, levels)
            rows += [labels | row for row in found]
    tidy = pd.DataFrame(rows, columns=_COLUMNS)
    for name in ("level", "reference"):  # as objects, so that the level 1 does not become 1.0
        tidy[name] = pd.Series([row.get(name) for row in rows], dtype=object)
    if (tested := tidy["p"].notna()).any():
        tidy.loc[tested, "q"] = multipletests(tidy.loc[tested, "p"], method="fdr_bh")[1]
    if not tested.all():
        pairs = tidy[~tested].drop_duplicates(["variable", "note"])
        reasons = "; ".join(f"{quote(x.variable)} ({x.note})" for x in pairs.itertuples())
        warn(f"Some associations have no estimate, and are NaN: {reasons}.", DataWarning)
    return tidy


def _levels(
    name: Any, column: pd.Series, declared: bool, reference: Mapping[Any, Any]
) -> list[Any] | None:
    """The levels with the reference first, or None for a continuous variable."""
    numeric = holds_numbers(column) and not isinstance(column.dtype, pd.CategoricalDtype)
    if numeric and column.dtype.kind != "b" and not declared and name not in reference:
        if np.isinf(column.to_numpy(dtype=float)).any():
            raise ValueError(f"Variable {quote(name)} has infinite values; replace them with NaN.")
        return None
    levels = list(levels_of(column))
    if len(levels) > max(len(column) / 4, 8):
        fix = misread_numbers(column) if not numeric else None
        raise ValueError(
            f"Variable {quote(name)} has {len(levels)} levels for {len(column)} subjects. "
            + (fix or "Drop it if it is an identifier or a date, or merge its rare levels.")
        )
    if name in reference and reference[name] not in levels:
        raise ValueError(
            f"Variable {quote(name)} has no level {quote(reference[name])}; its levels are "
            f"{listing(levels)}."
        )
    return sorted(levels, key=lambda level: level != reference.get(name, levels[0]))


def _unusable(x: Array, column: pd.Series) -> str | None:
    if len(x) < 3:
        return "fewer than 3 subjects"
    if column.nunique() < 2:
        return "the variable is constant"
    return "the scores are constant" if np.ptp(x) < 1e-10 else None


def _linear(x: Array, column: pd.Series) -> list[dict[str, Any]]:
    from statsmodels.regression.linear_model import OLS

    if note := _unusable(x, column):
        return [{"test": "t", "note": note}]
    found = OLS(column.to_numpy(dtype=float), np.column_stack([np.ones(len(x)), x])).fit()
    figures = {"coefficient": found.params[1], "statistic": found.tvalues[1], "p": found.pvalues[1]}
    return [{"test": "t", "r2": found.rsquared, **figures}]


def _logistic(x: Array, column: pd.Series, levels: list[Any]) -> list[dict[str, Any]]:
    from statsmodels.discrete.discrete_model import MNLogit

    # Leaving out the subjects who have no score may have emptied a level.
    present = set(column)
    if absent := [level for level in levels if level not in present]:
        gone = [{"test": "z", "level": x, "note": "no subject with a score"} for x in absent]
        left = [level for level in levels if level in present]
        return (_logistic(x, column, left) if len(left) > 1 else []) + gone
    rows = [{"test": "z", "level": level, "reference": levels[0]} for level in levels[1:]]
    codes = pd.Categorical(column.astype(object), categories=levels).codes
    if note := _unusable(x, column) or ("perfect separation" if _separated(x, codes) else None):
        return [row | {"note": note} for row in rows or [{"test": "z"}]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # failure is reported below
        model = MNLogit(codes, np.column_stack([np.ones(len(x)), x]))
        found = model.fit(disp=False, maxiter=200)
        if not (found.mle_retvals["converged"] and np.isfinite(found.pvalues).all()):
            return [row | {"note": "no convergence"} for row in rows]
        figures = zip(rows, found.params[1], found.tvalues[1], found.pvalues[1], strict=True)
        return [
            row | {"coefficient": slope, "statistic": z, "p": p, "r2": found.prsquared}
            for row, slope, z, p in figures
        ]


def _separated(x: Array, codes: Array) -> bool:
    """Whether some threshold has every level wholly on one side, so that no maximum exists."""
    spans = np.array(sorted((x[codes == c].min(), x[codes == c].max()) for c in np.unique(codes)))
    return bool((np.maximum.accumulate(spans[:-1, 1]) <= spans[1:, 0]).any())
