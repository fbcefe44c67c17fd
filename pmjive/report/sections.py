"""The page's tables and lists. A table's first row is its header."""

from typing import Any

import numpy as np
import pandas as pd

from pmjive.analysis.access import bounds, point
from pmjive.analysis.replication.report import LEVEL, CrossValidation
from pmjive.data.preprocessing.tobit import count_censored
from pmjive.plots import style
from pmjive.results import describe, outcomes
from pmjive.results.base import Result
from pmjive.support.messages import count

_ROWS = 15
_MISFITS = 4
# The fewest with which a misfit can be flagged; and the most cells that are replicated in seconds.
_REPLICATES = 40
CHECKED_CELLS = 2**21
_MEASURES = {
    "auc": "AUC",
    "log_loss": "log loss",
    "r2": "R²",
    "concordance": "concordance",
    "brier": "Brier score",
}


def data(fit: Result) -> dict[str, Any]:
    state = fit._state
    steps = fit._state.preprocessing
    rows = f"{steps.design.row_noun}s"
    table = [["block", rows, "features", "missing cells", "family"]]
    text = describe.data(state)
    for k, name in enumerate(fit.blocks):
        missing = "?"
        if state.subjects is not None:
            shares = state.subjects.availability[:, k]
            missing = f"{1 - shares[shares > 0].mean():.1%}"
        family = steps.codings[k].family.name if k in steps.codings else "Gaussian"
        sizes = f"{state.block_sizes[k]:,}", f"{steps.n_features[k]:,}"
        table.append([str(name), *sizes, missing, family])
    if steps.censored and state.cohort is not None and state.subjects is not None:
        n_censored = count_censored(state.cohort)
        n_cells = state.subjects.availability.sum(axis=0) * [len(x) for x in steps.all_features]
        table[0].append("censored values")
        for row, part, total in zip(table[1:], steps.all_slices, n_cells, strict=True):
            row.append(f"{n_censored[part].sum() / total:.1%}")
    if state.subjects is not None:
        whole = int((state.subjects.availability > 0).all(axis=1).sum())
        text += f". {whole:,} of the {rows} {'has' if whole == 1 else 'have'} every block"
    return {"text": f"{text}.", "table": table}


def variance(fit: Result) -> dict[str, Any]:
    """Each block's shares by kind of component, with their colours and any intervals."""
    structure = fit._state.structure
    shares = fit.variance_explained.fillna(0)
    reach = structure.mask.sum(axis=0)
    kinds = {
        "shared by all": (reach == len(fit.blocks), style.JOINT),
        "shared by some": ((reach > 1) & (reach < len(fit.blocks)), "#56B4E9"),
        "its own": (reach == 1, "#E69F00"),
    }
    parts = [
        (label, colour, shares.isel(component=x).sum("component"))
        for label, (x, colour) in kinds.items()
        if x.any()
    ]
    parts.append(("noise", style.NOISE, 1 - shares.sum("component")))
    bars = {
        name: [
            (label, colour, float(point(x.isel(block=k))), bounds(x.isel(block=k)))
            for label, colour, x in parts
        ]
        for k, name in enumerate(fit.blocks)
    }
    text = f"{describe.ranks(fit._state)}."
    if fit._state.n_chains:
        text += " The shares are posterior means, with 90% intervals."
    return {"text": text, "bars": bars}


def replication(report: CrossValidation | None) -> dict[str, Any] | None:
    if report is None:
        return None
    ranked = report._ranked()
    table = [["component", "stability", "same blocks", "held-out r", "q"]]
    for name, row in ranked[:_ROWS].iterrows():
        tested = ["", ""] if pd.isna(row["p"]) else [f"{row['correlation']:.2f}", _small(row["q"])]
        stability = f"{row['stability']:.2f}" + "*" * bool(row["tied"])
        table.append([str(name), stability, f"{row['same_blocks']:.0%}", *tested])
    notes = [f"{count(len(ranked) - _ROWS, 'more component')} not shown."] * (len(ranked) > _ROWS)
    if any(ranked["tied"][:_ROWS]):
        notes.append("* Nearly the size of another, and so judged together with it.")
    return {
        "predicted": report._predicted(),
        "expected": _shared_and_predictable(report.fit),
        "table": table,
        "notes": notes,
        "level": LEVEL,
    }


def _shared_and_predictable(fit: Result) -> str:
    """Why the held-out figures are below the shared parts of the bars above them."""
    state = fit._state
    shared = fit.variance_explained.values[:, state.structure.mask.sum(axis=0) > 1].sum(axis=1)
    if not shared.any():
        return ""
    predictable = describe.predictable(state)
    figures = [
        f"{predictable[k]:.0%} of {name}, of which {shared[k]:.0%} is shared"
        for k, name in enumerate(fit.blocks)
        if shared[k] > 0 and k not in state.preprocessing.codings
    ]
    text = (
        "These figures are not the shared parts of the bars above. A shared part is what a block "
        "varies along shared components, if their scores were known. A prediction must estimate "
        "those scores from the other blocks, which have noise and patterns of their own."
    )
    if figures:
        text += f" With complete rows, the fit expects to predict {'; '.join(figures)}."
    if state.preprocessing.codings:
        text += " A share of deviance is on the scale of the data, and a bar on a latent scale."
    return text


def outcome(fit: Result, report: CrossValidation | None) -> dict[str, Any] | None:
    if fit._state.outcome is None:
        return None
    table = []
    if report is not None:
        names = [x for x in _MEASURES if x in report.outcome]
        table = [["predicted from", *(_MEASURES[x] for x in names)]]
        labels = ["all blocks", *(f"{x} alone" for x in fit.blocks), "no block"]
        for label, (_, row) in zip(labels, report.outcome.iterrows(), strict=True):
            table.append([label, *(f"{row[x]:.2f} ± {row[f'{x}_se']:.2f}" for x in names)])
    return {"text": outcomes.described(fit._state), "table": table}


def misfits(fit: Result) -> list[str]:
    cohort = fit._state.cohort
    if cohort is None or cohort.lazy or np.prod(cohort.shape) > CHECKED_CELLS:
        why = "not at hand" if cohort is None else "too large for a quick check"
        return [f"The model was not checked against the data, which are {why}."]
    check = fit.predictive_check(replicates=_REPLICATES, random_seed=0, progressbar=False)
    if not check.findings:
        return [f"The data look like {_REPLICATES} data sets that were drawn from the model."]
    more = len(check.findings) - _MISFITS
    return check.findings[:_MISFITS] + [f"{count(more, 'smaller misfit')} not shown."] * (more > 0)


def cautions(fit: Result, report: CrossValidation | None) -> list[str]:
    """Those of the input, of the fit and of the cross-validation."""
    given = None if fit._state.cohort is None else fit._state.cohort.cautions
    if given is None:
        given = ("This fit was saved and read back, which keeps no warnings about its input.",)
    return [*given, *fit.summary().warnings, *(report._warnings if report else ())]


def _small(q: float) -> str:
    return "< 0.001" if q < 0.001 else f"{q:.2g}"
