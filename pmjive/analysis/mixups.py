"""`find_mixups`: the rows of a block that belong to another subject."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmjive.data.subjects.cohort import Cohort
from pmjive.front.projive import ProJIVE
from pmjive.results.base import Result
from pmjive.screening import assignment
from pmjive.screening.evidence import Evidence
from pmjive.support.messages import DataWarning, check_fraction, listing, warn

_COLUMNS = ["block", "subject", "belongs_to", "probability", "kind"]


class Mixups(NamedTuple):
    table: pd.DataFrame  # with the `row` of each subject too
    evidence: list[Evidence]
    too_little: str  # a sentence on the blocks in which nothing can be told; or nothing


def find_mixups(model: ProJIVE | Result, *, min_probability: float = 0.5) -> pd.DataFrame:
    """Find the rows of a block that were measured on another subject. No data are changed.

    Each row is compared with every subject's other blocks, by a fit that has not seen it. That
    makes five fits. A row that is merely odd, and fits nobody, is not named: `Fit.outliers` finds
    those. With `person`, rows are compared with people's other visits too.

    Parameters
    ----------
    model : ProJIVE
        Or a fit of it, which keeps those five fits for `Fit.deviations` and `Fit.outliers`.
    min_probability : float, default 0.5
        Leave out the suspects that are less likely.

    Returns
    -------
    DataFrame
        Most likely first. In the `block`, the row labelled `subject` `belongs_to` another, with
        this `probability`. The `kind` is "swap", "cycle", "shift" for a run of rows that is off by
        one, or "move" for a duplicate or any other single row. An exchange between just two blocks
        could be in either, and is listed under the later. Where a whole visit is filed under the
        wrong person, `block` is None and `belongs_to` is a person.

    Warns
    -----
    DataWarning
        Where a block shares too little with the rest to tell.

    Examples
    --------
    >>> import pmjive as pj
    >>> ranks = {"joint_rank": 12, "individual_ranks": 0}
    >>> data = pj.simulate(150, [60, 60], **ranks, joint_share=0.7, random_seed=0)
    >>> first, second = data.blocks.values()
    >>> second.iloc[[0, 1]] = second.iloc[[1, 0]].to_numpy()
    >>> pj.find_mixups(pj.ProJIVE([first, second]))["kind"].tolist()
    ['swap', 'swap']
    """
    min_probability = check_fraction("min_probability", min_probability)
    found = searched(fit_of(model, "find_mixups"), min_probability)
    if found.too_little:
        warn(found.too_little, DataWarning)
    return found.table[_COLUMNS]


def fit_of(model: Any, what: str) -> Result:
    if isinstance(model, ProJIVE):
        return model._problem.pilot()
    if not isinstance(model, Result):
        raise TypeError(f"Give {what} a pj.ProJIVE(blocks) or its fit; got {type(model).__name__}.")
    return model


def searched(fit: Result, min_probability: float = 0.5) -> Mixups:
    cohort = fit._own("find_mixups", [])
    cohort.require_memory(6, "find_mixups")
    evidence = fit._folds("find_mixups").evidence
    n_blocks = (fit._state.need_subjects("find_mixups").availability > 0).sum(axis=1)
    links = assignment.suspects(evidence, n_blocks)
    table = _by_row(links, evidence[-1].person)
    table = table[table["probability"].round(2) >= min_probability].reset_index(drop=True)
    return Mixups(_labelled(table, evidence, cohort), evidence, _too_little(evidence, cohort))


def _by_row(links: pd.DataFrame, person: np.ndarray) -> pd.DataFrame:
    """Each row's likeliest owner, with the block, the slot and the kind of its likeliest error.

    The probability adds up over the errors that give the row to that person.
    """
    links = links.assign(owner=person[links["slot"].to_numpy()])
    total = links.groupby(["row", "owner"])["probability"].transform("sum").clip(upper=1)
    order = np.lexsort((-links["probability"], links["row"], -total.round(9)))
    return links.assign(probability=total).iloc[order].drop_duplicates("row")


def _labelled(table: pd.DataFrame, evidence: list[Evidence], cohort: Cohort) -> pd.DataFrame:
    blocks = []
    owners = []
    for position, slot, owner in table[["set", "slot", "owner"]].to_numpy(int):
        moved = evidence[position].blocks
        blocks.append(cohort.names[moved[0]] if len(moved) == 1 else None)
        is_row = len(moved) == 1
        owners.append(cohort.subjects[slot] if is_row else cohort.need_visits().people[owner])
    labels = {"block": blocks, "subject": list(cohort.subjects[table["row"]]), "belongs_to": owners}
    return table.assign(**{name: pd.Series(x, dtype=object) for name, x in labels.items()})


def _too_little(evidence: list[Evidence], cohort: Cohort) -> str:
    weak = [x.blocks for x in evidence if x.detectable < assignment.LEAST_DETECTABLE]
    names = [cohort.names[blocks[0]] for blocks in weak if len(blocks) == 1]
    sentences = []
    if names:
        sentences.append(
            f"The blocks share too little to tell whose a single row of {listing(names)} is, so "
            "none is named. That is no evidence that the labels are right."
        )
    if len(names) < len(weak):
        sentences.append("People's visits have too little in common to tell whose a visit is.")
    return " ".join(sentences)
