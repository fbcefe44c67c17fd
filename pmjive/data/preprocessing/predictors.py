"""Read `predictors=`, and refuse those whose effects the design cannot tell from something else."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.confounding import OWN_VARIANCE
from pmjive.data.preprocessing.covariates import Covariate, design_matrix, learn_encoding
from pmjive.data.preprocessing.design import Design, Role
from pmjive.data.subjects.matching import Roster
from pmjive.data.subjects.outside import rows_for_all
from pmjive.support.messages import listing, quote
from pmjive.support.types import Array

# With less of its variance left than this, a term is a copy of others, up to rounding in a file.
_NOTHING_LEFT = 1e-6


def learn(
    given: Any, subjects: Roster, covariates: tuple[Covariate, ...]
) -> tuple[tuple[Covariate, ...], Array | None]:
    """The encoding, and the subjects' `values`."""
    if given is None:
        return (), None
    frame = rows_for_all(given, subjects, "predictors")
    if frame.columns.empty:
        raise ValueError("predictors has no columns; give it one, or leave it out.")
    in_both = [each.name for each in covariates if each.name in frame.columns]
    if in_both:
        raise ValueError(
            f"{listing(in_both)} is in both covariates and predictors. A covariate's effect is "
            "removed from every feature, which leaves none to report. Keep it in predictors to "
            "learn its effect, or in covariates to remove it."
        )
    encoding = learn_encoding(frame, "predictor")
    for each in encoding:
        if frame[each.name].nunique() < 2:
            raise ValueError(
                f"Predictor {quote(each.name)} has the same value for every subject, and so no "
                "effect. Drop it."
            )
    return encoding, values(encoding, frame)


def for_new(given: Any, subjects: Roster, encoding: tuple[Covariate, ...]) -> Array | None:
    if not encoding:
        if given is not None:
            raise ValueError("The fit has no predictors; leave predictors= out.")
        return None
    if given is None:
        raise ValueError(
            f"The fit has the predictors {listing(each.name for each in encoding)}; pass these "
            "subjects' values as predictors=, with NaN where one is unknown."
        )
    return values(encoding, rows_for_all(given, subjects, "predictors"))


def values(encoding: tuple[Covariate, ...], frame: pd.DataFrame) -> Array:
    """(row, term), in the predictors' own units, less their means in the fit.

    Indicators are centred too, so that the scores average 0 whichever level is the reference.
    """
    shares = [share for each in encoding for share in each.shares[1:] or (0.0,)]
    return design_matrix(encoding, frame)[:, 1:] - shares


def cautions(design: Design, columns: Array, site: Array) -> Iterator[str]:
    """Of the terms that are hard to tell from others. One that cannot be told at all is refused.

    `columns` and `site` are of the rows with data. An effect on the rate of change was not asked
    for by name, and so gets no more than a warning.
    """
    table = pd.DataFrame(columns)
    within_sites = (table - table.groupby(site).transform("mean")).to_numpy()
    causes = {
        "the sites": (Role.INTERCEPT,),
        "the covariates": (Role.COVARIATE,),
        "the trend in time": (Role.COVARIATE, Role.TREND),
        "the other predictors": (Role.COVARIATE, Role.TREND, Role.PREDICTOR),
    }
    positions = design.positions(Role.PREDICTOR)
    for position in positions:
        name = quote(design.terms[position].name)
        total = max(np.var(columns[:, position]), 1e-300)
        for cause, roles in causes.items():
            others = within_sites[:, np.setdiff1d(design.positions(*roles), position)]
            term = within_sites[:, position]
            left = np.var(term - others @ np.linalg.lstsq(others, term, 1e-10)[0]) / total
            is_main_effect = position not in design.rates
            if left < _NOTHING_LEFT and is_main_effect:
                raise ValueError(
                    f"The predictor {name} is fixed by {cause}, so its effect cannot be told from "
                    f"theirs. {_FIXES[cause]}"
                )
            if left < _NOTHING_LEFT or (left < OWN_VARIANCE and cause == "the sites"):
                yield (
                    f"The predictor {name} hardly varies apart from {cause}, so its effect can "
                    "hardly be told from theirs. Its intervals are wide for that reason."
                )
                break


_FIXES = {
    "the sites": "It takes sites that have more than one of its values. Drop it, or leave site= "
    "out and read its effect as the sites' too.",
    "the covariates": "Drop it, or the covariate that repeats it.",
    "the trend in time": "Drop it: time= fits everyone's trend already.",
    "the other predictors": "Drop it, or the predictor that repeats it.",
}
