"""The outcome of a cross-validation, and its summary in plain words."""

from dataclasses import dataclass

import pandas as pd
import xarray as xr

from pmjive.results import describe
from pmjive.results.fit import Fit
from pmjive.support.display import Displayed, Summary
from pmjive.support.messages import count, listing
from pmjive.support.types import Array

LEVEL = 0.05
STABLE = 0.8
_ROWS = 12
_MEASURES = {"auc": "AUC", "r2": "R²", "concordance": "concordance"}


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Displayed):
    """What holds in subjects that the fit has not seen, from `cross_validate`.

    Attributes
    ----------
    r2, r2_se : DataArray (block)
        The share of each block's held-out variance that the other blocks predict, beyond its
        means and covariates, and the standard error. For other families, the share of deviance.
    components : DataFrame
        By component: its `group`; its `stability`, a cosine between the loadings of fits to
        disjoint halves, whatever group each gives it to; the same within each block, as
        `stability_<block>`; and `same_blocks`, the share of the halves that give it to the same
        blocks. Under maximum likelihood it may be `tied` with others in size, and their subspace
        is then judged. A shared one also has the held-out `correlation` between its scores from
        each block alone (the mean over pairs), a one-sided `p`, and `q` over the shared components.
    scores : DataArray (subject, component)
        Each subject's scores from the fit that never saw it, rotated to match `fit`.
    fold : Series
        Each subject's fold. Keep these folds in a downstream model.
    fit : Fit
        The fit to all subjects, whose components these are.
    outcome : DataFrame or None
        For a model with an outcome, held-out figures: from "all" blocks, from each block alone and
        from the "covariates" alone; the blocks' rows have the covariates too. Classes have
        `log_loss` and `auc`, the mean over the classes of five or more, each against the rest; a
        number has `r2`; survival has `concordance` and the integrated `brier` score. Each
        has a standard error, as `r2_se`.
    predictions : Dataset or None
        The held-out predictions from all blocks, as `Fit.predict_outcome` gives them.
    """

    r2: xr.DataArray
    r2_se: xr.DataArray
    components: pd.DataFrame
    scores: xr.DataArray
    fold: pd.Series
    fit: Fit
    _n_clusters: int | None
    _warnings: list[str]
    outcome: pd.DataFrame = None  # type: ignore[assignment]
    predictions: xr.Dataset = None  # type: ignore[assignment]
    _observed: Array = None  # type: ignore[assignment]

    def summary(self) -> Summary:
        """What is printed, as text or, in a notebook, as HTML."""
        table = self.components
        shared = table.dropna(subset="p").sort_values("p", kind="stable")
        held = shared.index[shared["q"] < LEVEL]
        who = count(len(self.fold), "subject")
        who += f" in {count(self._n_clusters, 'cluster')}" if self._n_clusters else ""
        facts = []
        if len(shared):
            verb = "replicates" if len(held) == 1 else "replicate"
            facts.append(
                f"{len(held)} of {count(len(shared), 'shared component')} {verb} in held-out "
                f"subjects (q < {LEVEL})" + (f": {listing(held, 6)}." if len(held) else ".")
            )
        else:
            facts.append("No component is shared, so there is no sharing to replicate.")
        readable = self._readable()
        stable = len(readable)
        facts.append(
            f"{stable} of {count(len(table), 'component')} "
            f"{'is' if stable == 1 else 'are'} stable between halves ({STABLE} or more)"
            + (f", and worth reading: {listing(readable, 5)}." if stable else ".")
        )
        facts += self._of_outcome()
        rows = [["component", "stability", "same blocks", "correlation", "q", ""]]
        for name, row in self._ranked().head(_ROWS).iterrows():
            tested = (
                ["", ""] if pd.isna(row["p"]) else [f"{row['correlation']:.2f}", f"{row['q']:.2g}"]
            )
            stability = f"{row['stability']:.2f}" + ("*" if row["tied"] else " ")
            same = f"{row['same_blocks']:.0%}"
            rows.append([str(name), stability, same, *tested, "replicates" * (name in held)])
        notes = [f"{count(len(table) - _ROWS, 'more component')} in .components."] * (
            len(table) > _ROWS
        )
        if any(row[1].endswith("*") for row in rows):
            notes.append(
                "* Nearly the size of another in its group, and so not separately identified. The "
                "stability is that of their subspace: interpret them together."
            )
        notes += [*self._predicted(), f"{who}, {self.fold.nunique()} folds"]
        return Summary("Cross-validation", facts, rows, notes, self._warnings)

    def _readable(self) -> list[str]:
        """The stable components: the shared ones first, and the largest first among each."""
        stable = self.components["stability"] >= STABLE
        return [name for name in describe.largest(self.fit._state) if stable[name]]

    def _ranked(self) -> pd.DataFrame:
        """Those, then the other shared ones by their evidence, and then the rest by stability."""
        readable = self._readable()
        rest = self.components.drop(readable)
        rest = rest.sort_values(["p", "stability"], ascending=[True, False], kind="stable")
        return self.components.loc[[*readable, *rest.index]]

    def _summary(self) -> Summary:
        return self.summary()

    def _of_outcome(self) -> list[str]:
        if self.outcome is None:
            return []
        name = next(x for x in _MEASURES if x in self.outcome)
        values = self.outcome[name].to_numpy()
        errors = self.outcome[f"{name}_se"].to_numpy()
        alone = ", ".join(
            f"{block} {x:.2f}" for block, x in zip(self.fit.blocks, values[1:-1], strict=True)
        )
        doubt = (
            ""
            if values[0] - values[-1] > 2 * errors[0]
            else " The blocks do not clearly add to that."
        )
        return [
            f"The outcome's held-out {_MEASURES[name]} is {values[0]:.2f} ± {errors[0]:.2f}. "
            f"From one block it is: {alone}; and from none, {values[-1]:.2f}.{doubt}"
        ]

    def _predicted(self) -> list[str]:
        lines = []
        codings = self.fit._state.preprocessing.codings
        for k, (name, r2, se) in enumerate(
            zip(self.fit.blocks, self.r2.values, self.r2_se.values, strict=True)
        ):
            share = f"{r2:.1%} ± {se:.1%} of the {'deviance' if k in codings else 'variance'}"
            doubt = "" if r2 > 2 * se else ", which is not clearly more than none"
            lines.append(f"{name}: the other blocks predict {share}{doubt}.")
        return lines
