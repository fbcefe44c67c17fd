"""From the evidence of all pairs to the probability that a row is mislabelled.

Labels are right but for a few *errors*. Each has a weight: its prior odds, times the likelihood
ratio of the rows that it moves. With n slots, and rates that are learnt by the EM, the odds are

    odd        a row that fits nobody                              rate
    move       a second sample of a subject, or one that it lacks  rate / n
    swap       two rows in each other's slots                      rate / n
    cycle      L rows, each in the next one's slot                 rate / (2 n)^(L - 1)

A subject has one error at most. The errors' probabilities are then the marginals of a hard-core
model, which belief propagation gives (Williams and Lau, 2014). A run of rows that is shifted by one
is found before those, by a hidden Markov chain along the block's table.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse import csgraph

from pmjive.screening.evidence import RATE, Evidence
from pmjive.support.types import Array

#: Where fewer swaps than this would be found, a name would be a lucky guess.
LEAST_DETECTABLE = 0.05
# A priori, one table in so many has a shifted run, and a run has this mean length.
_TABLES_A_RUN = 50
_RUN_LENGTH = 20
# Errors with lower odds than these change no probability in its third digit.
_LEAST_LOG_ODDS = -10
# Steps of the EM for the rates, and of belief propagation in each; both have settled by then.
_STEPS = 5
_MESSAGES = 20


def suspects(evidence: Sequence[Evidence], n_blocks: Array) -> pd.DataFrame:
    """A row for each `row` and `slot` that some error joins, with that error's `kind`, the position
    of its `set` of blocks, and its `probability`. `n_blocks` are those that each row has."""
    runs = _runs(evidence)
    links = [
        _links(each, s, n_blocks, evidence[s + 1 :], runs)
        for s, each in enumerate(evidence)
        if each.detectable >= LEAST_DETECTABLE
    ]
    tables = [runs]
    if links:
        table = pd.concat(links, ignore_index=True)
        table["error"] = table.groupby(["set", "kind", "error"]).ngroup()
        table = table[~table["error"].isin(table["error"][table["row"].isin(runs["row"])])]
        table["probability"] = _probabilities(table, evidence[-1].person, len(n_blocks))
        tables.append(table.loc[table["kind"] != "odd", runs.columns])
    return pd.concat([x for x in tables if len(x)] or [runs], ignore_index=True)


def _links(
    given: Evidence, position: int, n_blocks: Array, later: Sequence[Evidence], runs: pd.DataFrame
) -> pd.DataFrame:
    """A row for each row that an error moves. An error's `gain` adds up over its rows, and is the
    logarithm of its weight but for the rate."""
    log_n = np.log(len(given.person))
    of_twin = _of_twin(given, n_blocks, later)
    given = given._replace(
        own=np.where(np.isnan(of_twin[given.rows]), given.own, of_twin[given.rows])
    )
    pairs = _pairs(given)
    odd = pd.DataFrame({"row": given.rows, "slot": -1, "gain": -given.own, "error": given.rows})

    # Between two blocks alone, an exchange in one is an exchange in the other. The later has it,
    # and the earlier keeps only its duplicates, whose slots hold a row that fits.
    has_twin = ~np.isnan(of_twin[pairs["row"]])
    is_duplicate = ~pairs["slot"].isin(given.rows[given.own < 0]).to_numpy()
    moves = pairs[~has_twin | is_duplicate]
    pairs = pairs[~has_twin]

    # A run leaves one slot empty, and the row whose slot it takes is likely to belong there.
    shifted = runs[runs["set"] == position]
    empty = np.setdiff1d(shifted["row"], shifted["slot"])
    closes_a_run = moves["row"].isin(shifted["slot"]) & moves["slot"].isin(empty)
    prior = np.where(closes_a_run, -np.log(RATE), moves["as_move"] - log_n)
    moves = moves.assign(gain=moves["gain"] + prior, error=moves.index)

    back = pairs.rename(columns={"row": "slot", "slot": "row"})[["row", "slot"]]
    swaps = pairs.merge(back)
    if len(given.blocks) > 1:
        swaps = _either_visit(swaps, given.person[: len(n_blocks)])
    ends = np.sort(swaps[["row", "slot"]].to_numpy(), axis=1)
    swaps = swaps.assign(gain=swaps["gain"] - log_n / 2, error=ends @ [len(given.person), 1])

    kinds = {"odd": odd, "move": moves, "swap": swaps, "cycle": _cycles(pairs, len(given.person))}
    table = pd.concat([x.assign(kind=kind) for kind, x in kinds.items() if len(x)])
    gains = table.groupby(["kind", "error"])["gain"].transform("sum")
    return table[gains + np.log(RATE) > _LEAST_LOG_ODDS].assign(set=position)


def _either_visit(swaps: pd.DataFrame, person: Array) -> pd.DataFrame:
    """If two people have two visits each, swapping one pair is as good as swapping the other."""
    rows = np.arange(len(person))
    other = np.where(np.bincount(person)[person] == 2, np.bincount(person, rows)[person] - rows, -1)
    gains = swaps.set_index(["row", "slot"])["gain"]
    twins = gains.reindex(
        pd.MultiIndex.from_arrays([other[swaps[x]].astype(int) for x in ("row", "slot")])
    )
    return swaps.assign(gain=np.nanmean([gains, twins], axis=0))


def _of_twin(given: Evidence, n_blocks: Array, later: Sequence[Evidence]) -> Array:
    """(row): its own ratio in a later block, if that is all else that is known of it; or NaN.

    The two blocks' ratios then measure the same thing, and must agree if errors are to compete.
    """
    own = np.full(len(n_blocks), np.nan)
    for each in later:
        if len(each.blocks) == 1 and each.detectable >= LEAST_DETECTABLE:
            own[each.rows] = each.own
    is_only_visit = np.bincount(given.person)[given.person[: len(n_blocks)]] == 1
    return np.where((n_blocks == 2) & is_only_visit, own, np.nan)


def _pairs(given: Evidence) -> pd.DataFrame:
    """Each row with each of its candidates, and what it would gain there."""
    gains = given.ratios - given.own[:, None]
    rows = np.broadcast_to(given.rows[:, None], gains.shape)
    known = np.isfinite(gains)
    columns = {
        "row": rows,
        "slot": given.candidates,
        "gain": gains,
        "as_move": given.as_moves,
    }
    return pd.DataFrame({name: column[known] for name, column in columns.items()})


def _cycles(pairs: pd.DataFrame, n_slots: int) -> pd.DataFrame:
    """Those of three or more rows in the best assignment, where each link pays for its prior."""
    cost = np.log(2 * n_slots)
    pairs = pairs[pairs["gain"] > 0]
    highest = pairs["gain"].to_numpy().max(initial=0) + 1
    shape = n_slots, n_slots
    costs = sparse.csr_array((highest + cost - pairs["gain"], (pairs["row"], pairs["slot"])), shape)
    rows, slots = csgraph.min_weight_full_bipartite_matching(
        costs + highest * sparse.eye_array(n_slots)
    )
    cycle = csgraph.connected_components(sparse.csr_array((slots + 1, (rows, slots)), shape))[1]
    chosen = pairs[slots[pairs["row"]] == pairs["slot"]]
    length = np.bincount(cycle)[cycle[chosen["row"]]]
    chosen = chosen.assign(
        gain=chosen["gain"] - cost * (1 - 1 / length), error=cycle[chosen["row"]]
    )
    return chosen[length > 2]


def _probabilities(links: pd.DataFrame, person: Array, n_rows: int) -> Array:
    """(link): that of its error."""
    # Of a person's two visits, either may be the stranger, so they count as one subject.
    n_visits = np.bincount(person[:n_rows])[person[:n_rows]]
    subject = np.where(n_visits <= 2, n_rows + person[:n_rows], np.arange(n_rows))
    links = links.assign(subject=subject[links["row"]])
    errors = links.groupby("error").agg(kind=("kind", "first"), gain=("gain", "sum"))
    # Errors of the same subjects would echo each other's messages, and so go as one.
    members = links.drop_duplicates(["error", "subject"])
    code = np.random.default_rng(0).integers(2**48, size=2 * n_rows)[members["subject"]]
    group = pd.factorize(pd.Series(code).groupby(members["error"].to_numpy()).sum())[0]
    edges = np.column_stack([group[errors.index.get_indexer(members["error"])], members["subject"]])
    edges = np.unique(edges, axis=0)

    kinds = errors["kind"].replace("cycle", "swap")
    n_moved = links.groupby("error").size()
    n_chances = n_rows * links["set"].nunique()
    rates = pd.Series(RATE, kinds.unique())
    for _ in range(_STEPS):
        weights = (errors["gain"] + np.log(kinds.map(rates))).to_numpy()
        of_groups = _log_sums(weights, group)
        probability = _marginals(of_groups, *edges.T)[group] * np.exp(weights - of_groups[group])
        rates = ((probability * n_moved).groupby(kinds).sum() + 1) / (n_chances + 1 / RATE)
    return np.asarray(probability[errors.index.get_indexer(links["error"])])


def _marginals(weights: Array, error: Array, subject: Array) -> Array:
    """Of errors with these log `weights`, which exclude each other where they share a subject.

    An error tells each of its subjects its weight, over what competes for its other subjects.
    """
    competing = np.zeros(len(error))
    for _ in range(_MESSAGES):
        odds = weights - np.bincount(error, competing)
        competing = (competing + _log_one_plus_others(odds[error] + competing, subject)) / 2
    return np.asarray(special.expit(weights - np.bincount(error, competing)))


def _log_one_plus_others(logs: Array, group: Array) -> Array:
    """``log(1 + sum exp)`` over the others in each one's group. The largest is summed apart, since
    taking it from the total would leave no digits."""
    largest = pd.Series(logs).groupby(group).idxmax().to_numpy()
    rest = logs.copy()
    rest[largest] = -np.inf
    total = np.logaddexp(0, _log_sums(logs, group))[group]
    others = total + np.log1p(-np.exp(rest - total))
    others[largest] = np.logaddexp(0, _log_sums(rest, group))[group[largest]]
    return np.asarray(others)


def _log_sums(logs: Array, group: Array) -> Array:
    sums = np.full(group.max(initial=-1) + 1, -np.inf)
    np.logaddexp.at(sums, group, logs)
    return sums


def _runs(evidence: Sequence[Evidence]) -> pd.DataFrame:
    """Shifted rows. A run in one block spoils the others' match too, so the clearest is first."""
    singles = [s for s, each in enumerate(evidence) if len(each.blocks) == 1]
    if len(singles) == 2:  # which cannot be told apart
        singles = singles[1:]
    found = sorted((x for s in singles for x in _shifted(evidence[s], s)), key=lambda x: -x[0])
    columns = {"row": int, "slot": int, "kind": object, "set": int, "probability": float}
    table = pd.DataFrame({name: np.zeros(0, kind) for name, kind in columns.items()})
    for _, run in found:
        if not run["row"].isin(table["row"]).any():
            table = pd.concat([table, run], ignore_index=True) if len(table) else run
    return table


def _shifted(given: Evidence, position: int) -> Iterator[tuple[float, pd.DataFrame]]:
    """Each run with its gain, by the forward-backward algorithm. A row is in the slot of the row
    before, of the row after, or in no run; and then it may have any other error."""
    n_rows = len(given.rows)
    pairs = _pairs(given)
    both = pairs.merge(pairs, left_on=["row", "slot"], right_on=["slot", "row"])
    log_prior = np.log(RATE / len(given.person))
    half_a_swap = ((both["gain_x"] + both["gain_y"] + log_prior) / 2).groupby(both["row_x"]).max()
    otherwise = [
        np.zeros(n_rows),
        np.log(RATE) - given.own,
        given.ratios.max(axis=1) - given.own + log_prior,
        half_a_swap.reindex(given.rows, fill_value=-np.inf).to_numpy(),
    ]
    gains = given.of_neighbours - (given.own + np.max(otherwise, axis=0))[:, None]
    gains[0, 0] = gains[-1, 1] = -np.inf
    emission = special.softmax(np.column_stack([np.zeros(n_rows), gains]), axis=1) + 1e-100

    start = 1 / (2 * _TABLES_A_RUN * n_rows)
    end = 1 / _RUN_LENGTH
    transition = np.array([[1 - 2 * start, start, start], [end, 1 - end, 0], [end, 0, 1 - end]])
    forward = np.empty((n_rows, 3))
    state = np.array([1.0, 0, 0])
    for i in range(n_rows):
        state = state @ transition * emission[i]
        forward[i] = state = state / state.sum()
    posterior = forward.copy()
    for i in range(n_rows - 2, -1, -1):
        posterior[i] *= transition @ (posterior[i + 1] / (forward[i] @ transition))

    for side, step in enumerate((-1, 1)):
        places = np.flatnonzero(posterior[:, side + 1] > 0.5)
        for run in np.split(places, np.flatnonzero(np.diff(places) > 1) + 1):
            if len(run) > 1:
                rows = {"row": given.rows[run], "slot": given.rows[run + step], "kind": "shift"}
                probability = posterior[run, side + 1]
                table = pd.DataFrame(rows | {"set": position, "probability": probability})
                yield float(gains[run, side].sum()), table
