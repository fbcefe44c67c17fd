"""Predictive checks: does the data look like what the model would produce?"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.checks import findings as wording
from pmjive.checks.replicate import Replicator
from pmjive.checks.statistics import Key
from pmjive.estimates.labels import by_block, labelled
from pmjive.estimates.state import State
from pmjive.support.display import Displayed, Summary
from pmjive.support.messages import ConvergenceWarning, count, quote, warn
from pmjive.support.parallel import blas_threads, each
from pmjive.support.types import Array, BlockName

Statistic = Callable[[dict[BlockName, pd.DataFrame]], float]

# The chance that a correct model raises any flag at all.
_LEVEL = 0.05
_ROWS = 12


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Displayed):
    """The outcome of `predictive_check`.

    Attributes
    ----------
    table : DataFrame
        One row for each statistic and block or pair of blocks: `statistic`, `blocks`, `observed`,
        the mean of the `replicated` values, the tail probability `p`, the same allowing for the
        number of rows (`p_adjusted`), and whether that is at most 0.05 (`flagged`). Then the
        misfit's `size`, the same in words (`amount`), its `severity`, which is 1 at the size where
        it starts to bear on conclusions, and whether a flagged one reaches that (`matters`).
    replicated : DataArray (check, replicate)
        The replicated values behind each row.
    observed : DataArray (check, replicate)
        These vary too, with the draws of the scores and, for a posterior, of the parameters.
    findings : list of str
        What misfits and what to try, in words, the largest first.
    replicates : dict of DataArray (replicate, subject, feature), or None
        The replicated blocks in the user's units, if they were asked for.
    """

    table: pd.DataFrame
    observed: xr.DataArray
    replicated: xr.DataArray
    findings: list[str]
    replicates: dict[BlockName, xr.DataArray] | None

    @property
    def ok(self) -> bool:
        """Whether nothing is flagged."""
        return not self.table["flagged"].any()

    def _summary(self) -> Summary:
        table = [["statistic", "blocks", "size", "p", "adjusted", ""]]
        for row in self._ranked().head(_ROWS).itertuples():
            numbers = [f"{x:.3f}" for x in (row.p, row.p_adjusted)]
            verdict = "misfit" if row.matters else "small misfit" * bool(row.flagged)
            table.append([str(row.statistic), str(row.blocks), str(row.amount), *numbers, verdict])
        flagged = int(self.table["flagged"].sum())
        verdict = f"{flagged} of {len(self.table)} checks misfit" if flagged else "No misfit found"
        facts = [f"{verdict}, against {count(self.replicated.shape[1], 'replicate')}."]
        if flagged:
            facts.append(f"{int(self.table['matters'].sum())} of them could change conclusions.")
        rest = [f"{count(len(self.table) - _ROWS, 'smaller check')} in .table."]
        return Summary(
            "Predictive check", facts, table, self.findings + rest * (len(self.table) > _ROWS)
        )

    def _ranked(self) -> pd.DataFrame:
        return self.table.sort_values(["flagged", "severity"], ascending=False, kind="stable")


@dataclass(frozen=True, eq=False)
class _Experiment:
    """One replicate's work. It holds no more than it needs, since it travels to other processes."""

    replicator: Replicator
    subjects: pd.Index
    statistics: Mapping[str, Statistic]
    keep: bool

    def __call__(self, task: tuple[float, np.random.Generator]) -> tuple[Any, ...]:
        with blas_threads(len(self.subjects) * len(self.replicator.state.preprocessing.block)):
            observed, made, values, converged = self.replicator(*task)
            blocks = self.in_user_units(values) if self.statistics or self.keep else {}
        return observed, made.values | self.own(blocks), converged, blocks if self.keep else None

    def in_user_units(self, values: Array) -> dict[BlockName, pd.DataFrame]:
        steps = self.replicator.state.preprocessing
        design = self.replicator.design

        def frame(k: int) -> pd.DataFrame:
            block = values[:, steps.slices[k]]
            if k in steps.codings and (levels := steps.kept_in(k, steps.codings[k].levels)):
                pairs = zip(block.T, levels, strict=True)
                block = np.column_stack([np.interp(x, range(len(y)), y) for x, y in pairs])
            restored = steps.backward(k, block, block, design)[0]
            return pd.DataFrame(restored, self.subjects, steps.all_features[k])

        return by_block(self.replicator.state.structure, frame)

    def own(self, blocks: dict[BlockName, pd.DataFrame]) -> dict[Key, float]:
        by_name: dict[Key, float] = {}
        for name, statistic in self.statistics.items():
            value = statistic({key: frame.copy() for key, frame in blocks.items()})
            if (
                np.ndim(value)
                or not isinstance(np.asarray(value).item(), int | float)
                or not np.isfinite(value)
            ):
                raise ValueError(
                    f"The statistic {quote(name)} must return one finite number; got {value!r}. "
                    "Missing cells are NaN in the replicates too."
                )
            by_name[name, ()] = float(value)
        return by_name


def warn_of_refits(converged: list[bool]) -> None:
    if not all(converged):
        warn(
            f"{converged.count(False)} of {len(converged)} refits did not converge, and count as "
            "they stood. The ranks may be too high for the data.",
            ConvergenceWarning,
        )


def predictive_check(
    state: State,
    *,
    refit: bool,
    n_replicates: int,
    statistics: Mapping[str, Statistic],
    keep: bool,
    rng: np.random.Generator,
    n_jobs: int | None,
    progressbar: bool | None,
) -> PredictiveCheck:
    if not isinstance(statistics, Mapping) or not all(map(callable, statistics.values())):
        raise TypeError(
            "statistics must be a dict from a name to a function of the dict of blocks."
        )
    cohort = state.need_cohort("predictive_check")
    cohort.require_memory(
        8 + 3 * n_replicates * keep, "predictive_check" + " with its replicates" * keep
    )
    subjects = cohort.subjects
    experiment = _Experiment(Replicator.of(state, refit), subjects, statistics, keep)
    own = experiment.own(experiment.in_user_units(state.values("checks"))) if statistics else {}
    tasks = [(i / n_replicates, x) for i, x in enumerate(rng.spawn(n_replicates))]
    observed = []
    replicated = []
    converged = []
    kept = []
    extremeness: Any = 0.0
    for seen, made, done, blocks in each(experiment, tasks, n_jobs, progressbar, "Replicating"):
        observed.append(seen.values | own)
        replicated.append(made)
        converged.append(done)
        kept.append(blocks)
        extremeness = extremeness + seen.extremeness / n_replicates
    warn_of_refits(converged)

    keys = list(observed[0])
    seen, made = (np.array([[x[key] for x in xs] for key in keys]) for xs in (observed, replicated))
    table = _table(state, keys, seen, made)
    sizes = [wording.size_of(state, *x) for x in zip(keys, seen.mean(axis=1), made, strict=True)]
    table["size"], table["amount"], table["severity"] = map(list, zip(*sizes, strict=True))
    table["matters"] = table["flagged"] & (table["severity"] >= 1)
    flagged = {keys[i]: (sizes[i], made[i]) for i in np.flatnonzero(table["flagged"])}
    findings = wording.in_words(state, flagged, extremeness)
    axes = {"check": np.arange(len(keys)), "replicate": np.arange(n_replicates)}
    labels = {name: ("check", table[name].to_numpy(object)) for name in ("statistic", "blocks")}
    arrays = [labelled(x, None, **axes).assign_coords(labels) for x in (seen, made)]

    def stacked(k: int) -> xr.DataArray:
        values = np.stack([blocks[state.structure.names[k]] for blocks in kept])
        features = state.preprocessing.all_features[k]
        return labelled(
            values, None, replicate=axes["replicate"], subject=subjects, feature=features
        )

    replicates = by_block(state.structure, stacked) if keep else None
    return PredictiveCheck(table, arrays[0], arrays[1], findings, replicates)


def _table(state: State, keys: list[Key], observed: Array, replicated: Array) -> pd.DataFrame:
    """Tail probabilities, adjusted by the most extreme check of each replicate."""
    n = replicated.shape[1]
    two_sided = np.array([not blocks or name == "zeros" for name, blocks in keys])
    above = (1 + (replicated >= observed).sum(axis=1)) / (n + 1)
    below = (1 + (replicated <= observed).sum(axis=1)) / (n + 1)
    p = np.where(two_sided, np.minimum(2 * np.minimum(above, below), 1), above)
    # The observed value is standardised as one of the replicates, which keeps the test exact.
    pooled = np.column_stack([observed.mean(axis=1), replicated])
    spread = pooled.std(axis=1, keepdims=True)
    constant = spread <= 1e-12 * np.abs(pooled).max(axis=1, keepdims=True)
    z = (pooled - pooled.mean(axis=1, keepdims=True)) / np.where(constant, np.inf, spread)
    z = np.where(two_sided[:, None], np.abs(z), z)
    adjusted = np.maximum((z.max(axis=0) >= z[:, :1]).mean(axis=1), p)
    names = state.structure.names
    return pd.DataFrame(
        {
            "statistic": [name for name, _ in keys],
            "blocks": [" & ".join(str(names[k]) for k in blocks) or "all" for _, blocks in keys],
            "observed": pooled[:, 0],
            "replicated": replicated.mean(axis=1),
            "p": p,
            "p_adjusted": adjusted,
            "flagged": adjusted <= _LEVEL,
        }
    )
