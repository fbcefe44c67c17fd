"""The page's pictures, as images inside the file. They are drawn small, to be read on a phone."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from pmjive import plots
from pmjive.analysis.replication.report import CrossValidation
from pmjive.anatomy import atlases
from pmjive.anatomy.regions import Matcher
from pmjive.report.cards import Card
from pmjive.results.base import Result
from pmjive.support.messages import DataWarning, quote, recording
from pmjive.support.types import BlockName

# A brain takes most of a second to draw.
_BRAINS = 8
_TRAJECTORIES = 2
_WIDTH = 5.0
_DPI = 140


class Picture(NamedTuple):
    caption: str
    source: str


def add_brains(fit: Result, shown: Sequence[Card]) -> list[str]:
    """For the blocks most of whose features name regions, if the extra ``brain`` is installed.

    Returns what the page should say of those that were not drawn, or not whole.
    """
    anatomical = _anatomical(fit)
    notes = []
    wanted = [(card, block) for card in shown for block in card.shares if block in anatomical]
    drawn = 0
    for card, block in wanted:
        if drawn == _BRAINS:
            notes.append(
                f"Only the first {_BRAINS} brains are drawn; plots.brain draws the others."
            )
            break
        try:
            with warnings.catch_warnings(), recording() as raised:
                warnings.simplefilter("ignore", DataWarning)
                card.brains.append(_brain(fit, card.name, block, anatomical[block]))
        except ValueError as error:
            notes.append(f"Block {quote(block)} is not drawn on a brain. {error}")
            continue
        notes += raised
        drawn += 1
    return notes


def of_study(fit: Result, names: Sequence[str], *, labelled: bool) -> list[Picture]:
    state = fit._state
    figures = []
    design = state.preprocessing.design
    if not state.structure.rank:
        return []
    names = names or state.structure.components
    if design.repeated:
        caption = "How much of each component is stable in a person, changes, or is one visit's."
        height = 1.2 + 0.22 * min(state.structure.rank, 40)
        figures.append(_drawn(caption, partial(plots.variance_by_level, fit), height))
    if state.cohort is None:
        return figures
    for name in names[: _TRAJECTORIES * ("slope" in design.levels)]:

        def course(ax: Any, name: str = name) -> None:
            plots.trajectories(fit, name, ax=ax)
            if not labelled and ax.get_legend() is not None:
                ax.get_legend().remove()

        caption = f"Three people's scores on {name}, and their forecasts with 90% bands."
        figures.append(_drawn(caption, course))
    if len(design.sites):
        caption = f"Scores on {names[0]} at each site, after the sites' effects are taken out."
        height = 1.2 + 0.2 * len(design.sites)
        figures.append(
            _drawn(caption, partial(plots.scores_by_site, fit, names[0]), min(height, 12))
        )
    return figures


def of_predictors(fit: Result) -> list[Picture]:
    state = fit._state
    if state.effects is None or not state.structure.rank:
        return []
    n_terms, rank = state.effects.estimate.shape
    height = 1.1 + 0.2 * min(n_terms * (rank + 1), max(24 + n_terms, 3 * n_terms))
    caption = "Each predictor's effects, with 95% intervals. Those that leave out 0 are filled."
    figures = [_drawn(caption, partial(plots.effects, fit), height)]
    n_rates = len(state.preprocessing.design.rates)
    if n_rates and state.cohort is not None:
        p = fit.effects["p_value"].values[n_rates:]
        t, c = np.unravel_index(p.argmin(), p.shape)
        predictor = [each.name for each in state.preprocessing.predictors for _ in each.terms][t]
        name = state.structure.components[c]
        caption = (
            f"The mean course of {name} by {predictor}, where the courses differ most clearly."
        )
        figures.append(_drawn(caption, partial(plots.group_trajectories, fit, name, predictor)))
    return figures


def of_outcome(fit: Result, report: CrossValidation | None) -> list[Picture]:
    if fit._state.outcome is None:
        return []
    kind = fit._state.preprocessing.need_outcome().kind
    figures = []
    if report is not None:
        caption, plot = {
            "number": ("The outcome against its held-out prediction.", plots.predicted),
            "survival": ("Survival by held-out risk group.", plots.survival),
        }.get(kind, ("ROC curves in held-out subjects.", plots.roc))
        figures.append(_drawn(caption, partial(plot, report)))  # type: ignore[arg-type]
        if kind != "number":
            caption = "Held-out predictions against what happened; on the diagonal they are right."
            figures.append(_drawn(caption, partial(plots.calibration, report)))
    caption = "Where the explained part lies."
    height = 1.1 + 0.28 * len(fit.outcome_sources)
    return [*figures, _drawn(caption, partial(plots.outcome_sources, fit), height)]


def of_matching(fit: Result, block: int | None, *, labelled: bool) -> list[Picture]:
    if block is None:
        return []
    caption = "Each row against its own subject and the best other one. Suspects are orange."
    return [
        _drawn(caption, partial(plots.matching, fit, fit.blocks[block], subject_labels=labelled))
    ]


def _anatomical(fit: Result) -> dict[BlockName, int]:
    """The number of views that each such block needs."""
    try:
        sides = atlases.cortex(None, None)
        deep = atlases.subcortex()
    except ImportError:
        return {}
    match = Matcher([[*x.names, *more] for x, more in zip(sides, deep, strict=True)])
    by_block = {}
    for block, features in zip(fit.blocks, fit._state.preprocessing.features, strict=True):
        regions = [x for x in match(features[:1000]) if x is not None]
        if 2 * len(regions) > len(features):
            inside = [name in deep[side] for side, name in regions]
            by_block[block] = 4 * (not all(inside)) + 2 * any(inside)
    return by_block


def _brain(fit: Result, component: str, block: BlockName, views: int) -> Picture:
    figure = Figure((_WIDTH, 0.5 + 0.75 * views), layout="constrained")
    axes = figure.subplots(views // 2, 2).ravel()
    plots.brain(fit, component, block, axes=list(axes))
    muted = ", muted where the sign is uncertain" * ("muted" in figure.axes[-1].get_ylabel())
    figure.axes[-1].set_ylabel("")
    return Picture(f"The loadings on {block}{muted}.", _encoded(figure))


def _drawn(caption: str, plot: Callable[..., Any], height: float = 3.3) -> Picture:
    figure = Figure((_WIDTH, height), layout="constrained")
    plot(ax=figure.subplots())
    return Picture(caption, _encoded(figure))


def _encoded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
