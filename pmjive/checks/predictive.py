"""Predictive checks: does the data look like what the model would produce?"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.checks.replicate import Refitter, replicate
from pmjive.checks.statistics import ADVICE, Discrepancies, Key, discrepancies
from pmjive.components.parameters import Parameters
from pmjive.data.preprocessing.steps import standardised
from pmjive.estimates.labels import by_block, labelled
from pmjive.estimates.state import State
from pmjive.support.display import Displayed, Summary
from pmjive.support.messages import ConvergenceWarning, count, listing, quote, warn
from pmjive.support.parallel import blas_threads, each
from pmjive.support.types import Array, BlockName

Statistic = Callable[[dict[BlockName, pd.DataFrame]], float]

# The chance that a correct model raises any flag at all.
_LEVEL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck(Displayed):
    """The outcome of `predictive_check`.

    Attributes
    ----------
    table : DataFrame
        One row for each statistic and block or pair of blocks: `statistic`, `blocks`, `observed`,
        the mean of the `replicated` values, the tail probability `p`, the same allowing for the
        number of rows (`p_adjusted`), and whether that is at most 0.05 (`flagged`).
    replicated : DataArray (check, replicate)
        The replicated values behind each row.
    observed : DataArray (check, replicate)
        These vary too, with the draws of the scores and, for a posterior, of the parameters.
    findings : list of str
        What misfits and what to try, in words.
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
        table = [["statistic", "blocks", "observed", "replicated", "p", "adjusted", ""]]
        for row in self.table.itertuples():
            numbers = [f"{x:.3g}" for x in (row.observed, row.replicated)]
            numbers += [f"{x:.3f}" for x in (row.p, row.p_adjusted)]
            table.append(
                [str(row.statistic), str(row.blocks), *numbers, "misfit" * bool(row.flagged)]
            )
        flagged = int(self.table["flagged"].sum())
        verdict = f"{flagged} of {len(self.table)} checks misfit" if flagged else "No misfit found"
        facts = [f"{verdict}, against {count(self.replicated.shape[1], 'replicate')}."]
        return Summary("Predictive check", facts, table, self.findings)


@dataclass(frozen=True, eq=False)
class _Experiment:
    """One replicate's work. It holds no more than it needs, since it travels to other processes."""

    refitter: Refitter
    refit: bool
    subjects: pd.Index
    statistics: Mapping[str, Statistic]
    keep: bool

    def __call__(self, task: tuple[Parameters, np.random.Generator]) -> tuple[Any, ...]:
        (parameters, rng), data, converged = task, self.refitter, True
        with blas_threads(data.values.size):
            values = replicate(parameters, data.values, rng)
            blocks = self.in_user_units(values) if self.statistics or self.keep else {}
            observed = self._measure(data.values, parameters, rng)
            if self.refit:
                values = standardised(values, data.design, data.preprocessing.scaled)[0]
                parameters, converged = data.refit(values, rng)
            replicated = self._measure(values, parameters, rng).values | self.own(blocks)
        return observed, replicated, converged, blocks if self.keep else None

    def in_user_units(self, values: Array) -> dict[BlockName, pd.DataFrame]:
        steps, design = self.refitter.preprocessing, self.refitter.design

        def frame(k: int) -> pd.DataFrame:
            block = values[:, steps.slices[k]]
            restored = steps.backward(k, block, block, design)[0]
            return pd.DataFrame(restored, self.subjects, steps.all_features[k])

        return by_block(self.refitter.structure, frame)

    def own(self, blocks: dict[BlockName, pd.DataFrame]) -> dict[Key, float]:
        found = {}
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
            found[name, ()] = float(value)
        return found  # type: ignore[return-value]

    def _measure(self, values: Array, parameters: Parameters, rng: Any) -> Discrepancies:
        data = self.refitter
        slices = data.preprocessing.slices
        return discrepancies(values, parameters, data.structure, slices, data.isotropic, rng)


def refitter(state: State, what: str) -> Refitter:
    values, design = state.values(what), state.need_cohort(what).design
    first = state.parameters.flat()[0]
    return Refitter(state.structure, state.isotropic, state.preprocessing, first, values, design)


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
    experiment = _Experiment(refitter(state, "predictive_check"), refit, subjects, statistics, keep)
    own = experiment.own(experiment.in_user_units(experiment.refitter.values)) if statistics else {}
    draws = state.parameters.flat()
    chosen = np.arange(n_replicates) * len(draws) // n_replicates
    tasks = [(draws[i], each) for i, each in zip(chosen, rng.spawn(n_replicates), strict=True)]
    observed, replicated, converged, kept = [], [], [], []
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
    flagged = {keys[i]: made[i] for i in np.flatnonzero(table["flagged"])}
    findings = _findings(state, flagged, extremeness)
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
    two_sided = np.array([not blocks for _, blocks in keys])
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


def _findings(state: State, flagged: dict[Key, Array], extremeness: Array) -> list[str]:
    """One piece of advice for each statistic, from the replicated values of the flagged checks."""
    places: dict[str, list[str]] = {}
    own = []
    for (name, blocks), replicated in flagged.items():
        if not blocks:
            own.append(f"The model does not reproduce your statistic {quote(name)}.")
            continue
        place = " and ".join(quote(state.structure.names[k]) for k in blocks)
        if name == "outlier":
            misfit = np.nan_to_num(extremeness[:, blocks[0]], nan=-np.inf)
            worst = np.argsort(-misfit)[: np.clip(np.sum(misfit > replicated.mean()), 1, 5)]
            labels = state.need_subjects("predictive_check").labels
            place += f" (above all {listing(labels[worst])})"
        places.setdefault(name, []).append(place)
    return [ADVICE[name].format(where=", ".join(found)) for name, found in places.items()] + own
