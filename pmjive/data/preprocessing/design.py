"""The design: the named terms that every feature is regressed on, besides the scores."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.covariates import Covariate
from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.subjects.visits import Visits
from pmjive.support.messages import count
from pmjive.support.types import Array


class Role(Enum):
    INTERCEPT = "intercept"
    COVARIATE = "covariate"
    PREDICTOR = "predictor"
    TREND = "trend"
    SITE = "site"


@dataclass(frozen=True)
class Term:
    name: str
    role: Role
    unit: float = 1.0  # the term is divided by this: a numeric column's standard deviation


@dataclass(frozen=True, eq=False)
class Design:
    """Every term but a site's is a column of the design matrix.

    A row has one site, so it carries that site's number in place of a column for each. The cost is
    then linear in the number of sites.
    """

    terms: tuple[Term, ...]
    sites: pd.Index
    arguments: tuple[str, ...]  # which of person, time and site were given
    #: The parts that add up to a score or a residual. The last is that of a single row.
    levels: tuple[str, ...]
    study: StudyDesign | None = None

    @classmethod
    def of(
        cls,
        covariates: tuple[Covariate, ...],
        predictors: tuple[Covariate, ...],
        study: StudyDesign | None,
    ) -> "Design":
        main_effects = _terms(predictors, Role.PREDICTOR)
        terms = [Term("intercept", Role.INTERCEPT), *_terms(covariates, Role.COVARIATE)]
        terms += main_effects
        if study is None:
            return cls(tuple(terms), pd.Index([], dtype=object), (), ("visit",))
        if study.changes:
            time_unit = float(study.follow_up[1])
            terms += [Term(f"{x.name}:time", x.role, x.unit * time_unit) for x in main_effects]
        terms += [Term(name, Role.TREND) for name in study.trend_terms]
        terms += [Term(f"site[{label}]", Role.SITE) for label in study.sites]
        return cls(tuple(terms), study.sites, tuple(study.arguments), study.levels, study)

    def matrix(self, covariates: Array, predictors: Array | None, visits: Visits | None) -> Array:
        """(row, column), with each term divided by its unit. `covariates` has the intercept."""
        parts = [covariates]
        if predictors is not None:
            parts.append(predictors)
        if self.study is not None and visits is not None:
            if predictors is not None and self.study.changes:
                parts.append(predictors * self.study.since_baseline(visits)[:, None])
            parts.append(self.study.trends_at(visits))
        return np.hstack(parts) / self.units(*Role)[: self.n_columns]

    @property
    def rates(self) -> Array:
        """The positions of the predictors' products with time, which follow their main effects."""
        positions = self.positions(Role.PREDICTOR)
        return positions[len(positions) // 2 :] if "slope" in self.levels else positions[:0]

    @property
    def is_removed(self) -> bool:
        """Whether it has covariates at most, which least squares removes before any fit."""
        return not self.arguments and not self.names(Role.PREDICTOR)

    @property
    def n_columns(self) -> int:
        return len(self.terms) - len(self.sites)

    @property
    def repeated(self) -> bool:
        """Whether a person can have several rows, which then depend on each other."""
        return "person" in self.arguments

    @property
    def row_noun(self) -> str:
        return "row" if self.repeated else "subject"

    def describe_rows(self, n_rows: int, n_people: int | None) -> str:
        """As in "180 visits of 60 people at 4 sites"."""
        text = count(n_rows, "visit" if "time" in self.arguments else self.row_noun)
        if self.repeated and n_people is not None:
            text += f" of {n_people:,} people"
        if len(self.sites):
            text += f" at {count(len(self.sites), 'site')}"
        return text

    def positions(self, *roles: Role) -> Array:
        """Of the terms with any of these roles. The sites' come after all columns."""
        return np.flatnonzero([term.role in roles for term in self.terms])

    def names(self, *roles: Role) -> list[str]:
        return [term.name for term in self.terms if term.role in roles]

    def units(self, *roles: Role) -> Array:
        return np.array([term.unit for term in self.terms if term.role in roles])


def _terms(encoding: tuple[Covariate, ...], role: Role) -> list[Term]:
    return [Term(name, role, each.spread or 1.0) for each in encoding for name in each.terms]
