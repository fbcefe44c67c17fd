"""What the page says of each component that is worth reading."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pmjive.analysis.access import point, uncertain
from pmjive.analysis.associations import associate
from pmjive.analysis.enrichment import enrich
from pmjive.analysis.replication.report import LEVEL, CrossValidation
from pmjive.analysis.top import top_loadings
from pmjive.plots import style
from pmjive.results import describe
from pmjive.results.base import Result
from pmjive.support.messages import DataWarning, recording, warn
from pmjive.support.types import BlockName

_FEATURES = 6
_ROWS = 5
_UNVALIDATED = 6


@dataclass(eq=False)
class Card:
    name: str
    colour: str
    shares: dict[BlockName, float]  # of the variance of each block that it loads on
    #: By block: each top feature, its correlation with the scores, and whether its sign is unsure.
    features: dict[BlockName, list[tuple[Any, float, bool]]]
    figures: pd.Series | None = None  # its row of a cross-validation's components
    associations: list[Any] | None = None  # None if none were tested
    sets: list[Any] | None = None
    brains: list[Any] = field(default_factory=list)


def gather(fit: Result, report: CrossValidation | None, variables: Any, sets: Any) -> list[Card]:
    """The stable components; or without a cross-validation, the largest."""
    names = describe.largest(fit._state)[:_UNVALIDATED] if report is None else report._readable()
    cards = [_card(fit, name, report) for name in names]
    if variables is not None and names:
        table = associate(fit, variables, components=names).query(f"q < {LEVEL}").sort_values("p")
        for card in cards:
            card.associations = list(table[table["component"] == card.name][:_ROWS].itertuples())
    if sets is not None and len(table := _enriched(fit, sets, cards)):
        for card in (x for x in cards if x.name in set(table["component"])):
            rows = table[(table["component"] == card.name) & (table["q"] < LEVEL)]
            card.sets = list(rows.nsmallest(_ROWS, "p").itertuples())
    return cards


def _card(fit: Result, name: str, report: CrossValidation | None) -> Card:
    shares = point(fit.variance_explained.sel(component=name)).values
    features = {}
    table = top_loadings(fit, name, n=max(fit._state.preprocessing.n_features))
    for block, rows in table.groupby("block", sort=False):
        sd = point((fit.loadings[block] ** 2).sum("component") + fit.noise_variance[block]) ** 0.5
        at = sd.indexes["feature"].get_indexer(pd.Index(rows["feature"], tupleize_cols=False))
        r = rows["loading"].to_numpy() / sd.values[at]
        unsure = uncertain(fit, block)[at, fit.loadings[block].indexes["component"].get_loc(name)]
        top = np.argsort(-np.abs(r), kind="stable")[:_FEATURES]
        features[block] = [(rows["feature"].iloc[i], float(r[i]), bool(unsure[i])) for i in top]
    own = {
        block: float(x) for block, x in zip(fit.blocks, shares, strict=True) if block in features
    }
    figures = None if report is None else report.components.loc[name]
    return Card(name, style.component_colour(fit, name), own, features, figures)


def _enriched(fit: Result, sets: Any, shown: list[Card]) -> pd.DataFrame:
    """In every block that has the sets' features. That the others lack them is no surprise."""
    tables = []
    errors = []
    for block in fit.blocks:
        wanted = [x.name for x in shown if block in x.shares]
        if not wanted:
            continue
        try:
            with warnings.catch_warnings(), recording() as raised:
                warnings.simplefilter("ignore", DataWarning)
                table = enrich(fit, sets, block, components=wanted)
        except ValueError as error:
            errors.append(error)
            continue
        tables.append(table.assign(block=block))
        for message in raised:
            warn(message, DataWarning)
    if errors and not tables:
        if len(errors) == len(fit.blocks):
            raise errors[0]
        warn(f"No set was tested for the components that are shown. {errors[0]}", DataWarning)
    return pd.concat(tables).dropna(subset="p") if tables else pd.DataFrame()
