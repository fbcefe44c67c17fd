"""The design: the named terms that every feature is regressed on, besides the scores."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.covariates import Covariate
from pmjive.data.preprocessing.study import StudyDesign
from pmjive.support.messages import count
from pmjive.support.types import Array


class Role(Enum):
    INTERCEPT = "intercept"
    COVARIATE = "covariate"
    TREND = "trend"
    SITE = "site"


@dataclass(frozen=True)
class Term:
    name: str
    role: Role
    unit: float = 1.0  # the term is divided by this: a numeric covariate's standard deviation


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

    @classmethod
    def of(cls, encoding: tuple[Covariate, ...], study: StudyDesign | None) -> "Design":
        terms = [Term("intercept", Role.INTERCEPT)]
        for covariate in encoding:
            unit = covariate.spread or 1.0
            terms += [Term(name, Role.COVARIATE, unit) for name in covariate.terms]
        if study is None:
            return cls(tuple(terms), pd.Index([], dtype=object), (), ("visit",))
        terms += [Term(name, Role.TREND) for name in study.trend_terms]
        terms += [Term(f"site[{label}]", Role.SITE) for label in study.sites]
        return cls(tuple(terms), study.sites, tuple(study.arguments), study.levels)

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
