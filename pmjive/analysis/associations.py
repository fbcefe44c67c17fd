"""Relate each component's scores to outside variables."""

from collections.abc import Collection, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pmjive.analysis.access import check_component, check_result, outside, point, scored
from pmjive.analysis.regressions import Given, linear, logistic
from pmjive.data.preprocessing.covariates import design_matrix, learn_encoding, levels_of
from pmjive.data.reading.containers import as_pandas
from pmjive.data.reading.hints import misread_numbers
from pmjive.data.reading.tables import holds_numbers
from pmjive.data.subjects import clusters as clustering
from pmjive.results.base import Result
from pmjive.support.messages import DataWarning, as_labels, listing, quote, warn

_COLUMNS = [
    *("component", "group", "variable", "level", "reference", "n"),
    *("coefficient", "test", "statistic", "p", "q", "r2", "note", "n_unscored"),
    *("se", "lower", "upper"),
]


def associate(
    result: Result,
    variables: pd.DataFrame | pd.Series,
    *,
    components: Collection[str] | None = None,
    categorical: Collection[Any] = (),
    reference: Mapping[Any, Any] | None = None,
    adjust: Any = None,
    clusters: Any = None,
) -> pd.DataFrame:
    """Regress each outside variable on each component's scores, one component at a time.

    A numeric variable gets a linear regression, and any other a multinomial logistic one. The
    scores, a posterior's means, are taken as known. Variables that went into a block, or that were
    used to choose the ranks, will look more strongly associated than they are.

    Fitted scores are shrunk towards a mean that knows no groups, so a difference between groups in
    them is too small, and its interval misses the truth. For the size of an effect on a component,
    give the variable to `ProJIVE` as ``predictors=``, and read `Fit.effects`.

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
    adjust : DataFrame or list, optional
        Covariates such as age, sex and site, or the names of such columns in `variables`. A subject
        who lacks one is left out. `r2` is then partial: the share of what they leave.
    clusters : Series or name, optional
        Subjects who are not independent; or the name of a column of `variables`, or of a level of
        the subjects' MultiIndex. Errors are then by a jackknife over clusters, and tests are t.
        By default they are the model's people, if it has any.

    Returns
    -------
    DataFrame
        One row for each component, variable and non-reference `level`: the number of subjects `n`,
        the `coefficient` of the score, its standard error `se` and its 95% interval from `lower` to
        `upper`, the `test` ("t" or "z") and its `statistic`, `p`, the Benjamini-Hochberg `q` over
        the whole table, and `r2` (McFadden's for a categorical variable).
        Where there is no estimate, as under perfect separation, `note` says why. A
        subject with no data in any of a component's blocks has no score, and is left out of its
        rows; `n_unscored` counts those.

    Warns
    -----
    DataWarning
        If some rows have no estimate, or a variable is the model's own outcome or predictor.
    """
    from statsmodels.stats.multitest import multipletests

    check_result(result)
    table = outside(result, variables)
    scores = point(result.scores)
    if isinstance(clusters, str) and clusters in table:
        clusters, table = table[clusters], table.drop(columns=clusters)
    table, covariates = _adjusting(result, table, adjust, as_labels(categorical))
    subjects = result._state.need_subjects("associate")
    needed = subjects.labels.isin(table.index)
    repeated = result._state.preprocessing.design.repeated
    if repeated:
        codes = clustering.of(clusters, result._state.need_cohort("associate"), needed)
    else:
        codes = clustering.read(clusters, result._state.roster("associate"), needed)
    _warn_of_the_outcome(result, table)
    _warn_of_predictors(result, table)
    reference = dict(reference or {})
    categorical = as_labels(categorical)
    unknown = [
        name for name in (*categorical, *reference) if name not in table and name not in covariates
    ]
    if unknown:
        raise ValueError(f"variables has no column {listing(unknown)}; it has {listing(table)}.")
    if components is not None:
        scores = scores.sel(component=[check_component(result, x) for x in as_labels(components)])
    informed = {name: scored(result, name) for name in scores["component"].values}

    rows = []
    for name, column in table.items():
        column = column.dropna()
        levels = _levels(name, column, name in categorical, reference)
        at = scores.indexes["subject"].get_indexer(column.index)
        values = scores.values[at]
        others = covariates.drop(columns=[name], errors="ignore")
        design = design_matrix(learn_encoding(others), others)[
            others.index.get_indexer(column.index)
        ]
        for x, component, group in zip(
            values.T, scores["component"].values, scores["group"].values, strict=True
        ):
            known = column.index.isin(informed[component])
            x = x[known]
            y = column[known]
            labels = {"component": component, "group": group, "variable": name, "note": ""}
            labels |= {"n": len(x), "n_unscored": int((~known).sum())}
            given = Given(
                x, design[known], codes[at][known] if repeated or clusters is not None else None
            )
            estimates = linear(given, y) if levels is None else logistic(given, y, levels)
            rows += [labels | row for row in estimates]
    tidy = pd.DataFrame(rows, columns=_COLUMNS)
    for name in ("level", "reference"):  # as objects, so that the level 1 does not become 1.0
        tidy[name] = pd.Series([row.get(name) for row in rows], dtype=object)
    tested = tidy["p"].notna()
    if tested.any():
        tidy.loc[tested, "q"] = multipletests(tidy.loc[tested, "p"], method="fdr_bh")[1]
    if not tested.all():
        pairs = tidy[~tested].drop_duplicates(["variable", "note"])
        reasons = "; ".join(f"{quote(x.variable)} ({x.note})" for x in pairs.itertuples())
        warn(f"Some associations have no estimate, and are NaN: {reasons}.", DataWarning)
    return tidy


def _warn_of_predictors(result: Result, table: pd.DataFrame) -> None:
    repeated = [each.name for each in result._state.preprocessing.predictors if each.name in table]
    if repeated:
        warn(
            f"{listing(repeated)} is among the model's predictors, which shape the scores, so "
            "testing it against them is circular. Read the fit's effects instead.",
            DataWarning,
        )


def _warn_of_the_outcome(result: Result, table: pd.DataFrame) -> None:
    """It is known by its name, or by having one value for each of the outcome's and no more."""
    state = result._state
    outcome = state.preprocessing.outcome
    if outcome is None:
        return
    repeated = [name for name in table if name is not None and name in outcome.names]
    if state.cohort is not None:
        values = pd.DataFrame(state.cohort.need_outcome(), state.cohort.subjects).reindex(
            table.index
        )
        for (name, column), (_, own) in product(table.items(), values.items()):
            both = pd.DataFrame({"own": own, "given": column}).dropna()
            if 1 < both["own"].nunique() == both["given"].nunique() == len(both.drop_duplicates()):
                numbers = both["own"].nunique() > len(outcome.levels) + 2
                if not numbers or abs(both["own"].rank().corr(both["given"].rank())) > 0.9999:
                    repeated.append(name)
    if repeated:
        warn(
            f"{listing(dict.fromkeys(repeated))} is the model's outcome, so testing it against the "
            "scores is circular: for components that were picked by their weight on it, and for "
            "all of a posterior's, which it has shaped. Use cross_validate(model).outcome.",
            DataWarning,
        )


def _adjusting(
    result: Result, table: pd.DataFrame, adjust: Any, categorical: list[Any]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The variables to test and the covariates, for the subjects who have all of the latter."""
    if adjust is None:
        return table, table[[]]
    if isinstance(as_pandas(adjust), pd.DataFrame | pd.Series):
        covariates = outside(result, adjust, "adjust").reindex(table.index)
    elif unknown := [name for name in as_labels(adjust) if name not in table]:
        raise ValueError(
            f"adjust names {listing(unknown)}, but variables has {listing(table)}. Add those "
            "columns, or give adjust as a DataFrame."
        )
    else:
        covariates = table[as_labels(adjust)]
        table = table.drop(columns=as_labels(adjust))
    covariates = covariates.astype({name: "category" for name in categorical if name in covariates})
    complete = covariates.notna().all(axis=1).to_numpy()
    if not complete.any():
        raise ValueError("No subject has every covariate in adjust; leave out the emptiest.")
    return table[complete], covariates[complete]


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
