"""The outcome of `select_ranks`, with its evidence."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmjive.ranks.joint import Bounds, Permutation
from pmjive.ranks.scree import Spectrum
from pmjive.ranks.search import Candidate
from pmjive.support.display import Displayed, Summary
from pmjive.support.types import BlockName

MARKS = {"80%": 0.8, "90%": 0.9, "95%": 0.95}

_METHODS = {
    "edge": "a search against the noise edge",
    "bic": "a search by BIC",
    "aic": "a search by AIC",
    "cv": "a search by cross-validated likelihood",
    "permutation": "the permutation test",
    "ajive": "AJIVE's bounds",
}


@dataclass(frozen=True, eq=False, repr=False)
class RankSelection(Displayed):
    """Ranks for `ProJIVE`, as in ``ProJIVE(blocks, **selection.ranks)``, and the evidence.

    Attributes
    ----------
    joint_rank : int
    individual_ranks : dict
    partial_ranks : dict
    method : str
    evidence : DataFrame
        What the method decided by. For a search, the candidates, best first: each group's rank,
        the log-likelihood and the criteria (lower is better). For the variational search, the test
        of sharing, as `VariationalFit.sharing` has it. Otherwise `joint_tests`.
    scree : DataFrame
        Each block's principal components: `share` of its variance, and the `cumulative` share.
    totals : DataFrame
        By block, total ranks: those that reach 80, 90 and 95% of the variance, the number of
        components `above_noise`, the `cap`, the rank `tested` for sharing, and the one `chosen`.
    joint_tests : DataFrame
        For each possible joint component, the permutation test's `correlation` and `p_value`, and
        AJIVE's `squared_singular_value` with its `wedin_bound` and `random_direction_bound`.
    joint_rank_by_test : dict
        The joint rank by "permutation" and by "ajive".
    capped : list
        The blocks whose total rank met its cap; more components might fit them better.
    warnings : list of str
    """

    joint_rank: int
    individual_ranks: dict[BlockName, int]
    partial_ranks: dict[tuple[BlockName, ...], int]
    method: str
    evidence: pd.DataFrame
    scree: pd.DataFrame
    totals: pd.DataFrame
    joint_tests: pd.DataFrame
    joint_rank_by_test: dict[str, int]
    capped: list[BlockName]
    warnings: list[str]

    @property
    def ranks(self) -> dict[str, Any]:
        """The three rank arguments of `ProJIVE`."""
        return {
            "joint_rank": self.joint_rank,
            "individual_ranks": dict(self.individual_ranks),
            "partial_ranks": dict(self.partial_ranks),
        }

    def _summary(self) -> Summary:
        table = [["block", "individual", "total", "above noise", *MARKS]]
        for name, row in zip(self.individual_ranks, self.totals.to_dict("records"), strict=True):
            numbers = [row[column] for column in ("chosen", "above_noise", *MARKS)]
            table.append([str(name), *map(str, [self.individual_ranks[name], *numbers])])
        tests = self.joint_rank_by_test
        facts = [
            f"joint rank {self.joint_rank} (permutation test: {tests['permutation']}, AJIVE's "
            f"bounds: {tests['ajive']})",
            *(
                f"shared by {' and '.join(map(str, blocks))} alone: {rank}"
                for blocks, rank in self.partial_ranks.items()
            ),
        ]
        return Summary(f"Ranks by {_METHODS[self.method]}", facts, table, warnings=self.warnings)


def scree_table(names: tuple[BlockName, ...], spectra: list[Spectrum]) -> pd.DataFrame:
    def rows(spectrum: Spectrum) -> pd.DataFrame:
        share = spectrum.squares / spectrum.squares.sum()
        return pd.DataFrame(
            {"share": share, "cumulative": share.cumsum()}, 1 + np.arange(len(share))
        )

    return pd.concat(map(rows, spectra), keys=names, names=["block", "component"])


def marks(spectrum: Spectrum) -> dict[str, int]:
    cumulative = spectrum.squares.cumsum() / spectrum.squares.sum()
    return {name: int(np.searchsorted(cumulative, share)) + 1 for name, share in MARKS.items()}


def joint_table(permutation: Permutation, bounds: Bounds) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "correlation": permutation.correlations,
            "p_value": permutation.p_values,
            "squared_singular_value": bounds.squares,
            "wedin_bound": bounds.wedin,
            "random_direction_bound": bounds.random_direction,
        },
        pd.RangeIndex(1, len(bounds.squares) + 1, name="component"),
    )


def search_table(candidates: list[Candidate]) -> pd.DataFrame:
    ranks = pd.DataFrame([{g.label: g.rank for g in x.structure.groups} for x in candidates])
    figures = [
        {"step": x.step, "log_likelihood": x.log_likelihood, **x.criteria} for x in candidates
    ]
    ranks = ranks.fillna(0).astype(int).add_prefix("rank ")
    return pd.concat([ranks, pd.DataFrame(figures)], axis=1).rename_axis("candidate")
