"""Synthetic visits and sites."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmjive.model.families.base import Family
from pmjive.simulation.observing import observe
from pmjive.support.messages import check_integer, listing
from pmjive.support.types import Array

_PARTS = ("joint", "partial", "individual", "noise")
_SHARES = (0.5, 0.25, 0.25)


@dataclass(frozen=True, eq=False)
class Schedule:
    time: Array  # (person, visit)
    site: Array  # (person)
    shares: Mapping[str, Array]  # of a person, of change and of a visit, for each part

    @classmethod
    def drawn(
        cls, n: int, visits: int, sites: int, shares: Any, rng: np.random.Generator
    ) -> "Schedule":
        visits = check_integer("visits", visits, 1)
        sites = check_integer("sites", sites, 1)
        given = shares if isinstance(shares, Mapping) else dict.fromkeys(_PARTS, shares)
        parts = {name: np.array(given.get(name, _SHARES), dtype=float) for name in _PARTS}
        valid = (
            x.shape == (3,) and x.min() >= 0 and np.isclose(x.sum(), 1) for x in parts.values()
        )
        if set(given) - set(_PARTS) or not all(valid):
            raise ValueError(
                "level_shares must be three shares that sum to 1, or a dict of those for any of "
                f"{listing(_PARTS)}; got {shares!r}."
            )
        gaps = np.c_[np.zeros(n), rng.uniform(0.5, 1.5, (n, visits - 1))]
        return cls(gaps.cumsum(axis=1), rng.permutation(n) % sites, parts)

    @property
    def labels(self) -> pd.Index:
        pairs = np.ndindex(self.time.shape)
        visit = "_v{}" if self.time.shape[1] > 1 else ""
        return pd.Index([f"s{i + 1}{visit.format(v + 1)}" for i, v in pairs], name="subject")

    @property
    def design(self) -> dict[str, pd.Series]:
        n, visits = self.time.shape
        columns: dict[str, Any] = {}
        if visits > 1:
            people = np.repeat([f"s{i + 1}" for i in range(n)], visits)
            columns |= {"person": people, "time": self.time.ravel()}
        if self.site.any():
            columns["site"] = np.repeat([f"site{x + 1}" for x in self.site], visits)
        return {name: pd.Series(x, self.labels, name=name) for name, x in columns.items()}

    def process(self, parts: list[str], rng: np.random.Generator) -> Array:
        """(row, column): of variance 1, with the shares of each column's part. Change is linear."""
        (n, visits) = self.time.shape
        weights = np.sqrt([self.shares[x] for x in parts]).reshape(-1, 3)
        if visits == 1:
            return rng.standard_normal((n, len(parts)))
        level, slope = rng.standard_normal((2, n, 1, len(parts)))
        terms = (
            level,
            slope * self._standard_time[..., None],
            rng.standard_normal((n, visits, len(parts))),
        )
        total: Array = np.sum(
            [x * w + 0 * terms[2] for x, w in zip(terms, weights.T, strict=True)], axis=0
        )
        return total.reshape(n * visits, -1)

    def finish(self, data: Any, families: Mapping[int, Family], rng: np.random.Generator) -> None:
        """Add the effects to a `Simulation` in place, and redraw the blocks of other families.

        Their own randomness is the visit's noise, so the rest of it enters the linear predictor.
        """
        for k, (name, frame) in enumerate(data.complete.items()):
            more = self._effects(frame.shape[1], rng)
            if k in families:
                lasting = replace(self, shares={"noise": self.shares["noise"] * [1, 1, 0]})
                repeated = self.time.shape[1] > 1
                more += lasting.process(["noise"] * frame.shape[1], rng) * repeated
                observe(
                    data, name, families[k], rng, more, lasting.shares["noise"].sum() * repeated
                )
            else:
                data.complete[name] = frame + more
                data.blocks[name] = frame + more

    def _effects(self, n_features: int, rng: np.random.Generator) -> Array:
        """(row, feature): everyone's linear trend and the sites' effects, each of variance 1/4."""
        trend = self._standard_time[..., None] * rng.normal(0, 0.5, n_features)
        sites = rng.normal(0, 0.5, (self.site.max() + 1, n_features)) * self.site.any()
        effects: Array = (trend + sites[self.site, None]).reshape(-1, n_features)
        return effects

    @property
    def _standard_time(self) -> Array:
        standard: Array = (self.time - self.time.mean()) / (self.time.std() or 1)
        return standard
