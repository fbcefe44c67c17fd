"""The parts of the summary that a fit and a posterior share."""

import numpy as np
import pandas as pd

from pmjive.components.structure import Structure
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing import unseen
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.preprocessing.tobit import count_censored
from pmjive.data.subjects.cohort import Cohort
from pmjive.estimates.state import State
from pmjive.model import constants
from pmjive.solvers.variational.sharing import Sharing
from pmjive.support.display import Summary
from pmjive.support.messages import count, listing, quote
from pmjive.support.types import Array

_GROUPS = 8
_PAIRS = 6
_FIRST = 3
_LOOKS = {"bernoulli": "binary", "ordinal": "ordinal", "negativebinomial": "like counts"}


def model(prepared: Prepared, structure: Structure | None) -> Summary:
    steps = prepared.preprocessing
    table = [["block", "subjects", "features", "components", "noise model"]]
    for k, name in enumerate(steps.names):
        sizes = f"{prepared.statistics.block_sizes[k]:,}", f"{steps.n_features[k]:,}"
        noise = steps.codings[k].family.name if k in steps.codings else prepared.noise[k]
        table.append([str(name), *sizes, str(structure.mask[k].sum() if structure else "?"), noise])
    listed = "to be learnt"
    if structure is not None:
        listed = ", ".join(f"{group.label} {group.rank}" for group in structure.groups) or "none"
    facts = [f"{_rows(prepared.statistics.n_subjects, steps, prepared.cohort)}; ranks: {listed}"]
    notes = [
        f"{name}: {text}." for k, name in enumerate(steps.names) for text in _suggestion(steps, k)
    ]
    return Summary("ProJIVE model, ready to fit() or sample()", facts, table, notes)


def data(state: State) -> str:
    steps = state.preprocessing
    done = ["centred"]
    if steps.encoding:
        done = [f"adjusted for {listing(each.name for each in steps.encoding)}"]
    if steps.scaled:
        done.append("scaled")
    facts = [f"{_rows(state.n_subjects, steps, state.cohort)}, {len(steps.names)} blocks"]
    if len(steps.codings) < len(steps.names):
        facts.append(f"{'Gaussian ' * bool(steps.codings)}features {' and '.join(done)}")
    if steps.codings and steps.encoding:
        facts.append(f"{listing(each.name for each in steps.encoding)} in the linear predictors")
    exposed = [steps.names[k] for k, coding in steps.codings.items() if coding.exposure]
    if exposed:
        facts.append(f"exposure for {listing(exposed)}")
    if steps.censored:
        facts.append(f"censored values in {listing(steps.names[k] for k in steps.censored)}")
    return "; ".join(facts)


def _rows(number: int, steps: Preprocessing, cohort: Cohort | None) -> str:
    n_people = None if cohort is None else int(cohort.person.max()) + 1
    return steps.design.describe_rows(number, n_people)


def ranks(state: State) -> str:
    """The groups with the most components, and a count of the rest."""
    groups = sorted(state.structure.groups, key=lambda group: -group.rank)
    shown = [f"{x.label} {x.rank}" for x in state.structure.groups if x in groups[:_GROUPS]]
    rest = groups[_GROUPS:]
    if rest:
        shown.append(f"and {sum(x.rank for x in rest)} in {count(len(rest), 'more group')}")
    how = "given" if state.sharing is None else "learnt from the data"
    listed = f": {', '.join(shown)}" if shown else ""
    return f"{count(state.structure.rank, 'component')}, ranks {how}{listed}"


def learnt(state: State) -> list[str]:
    """For a result by another solver, at ranks that the variational one chose."""
    return [] if state.sharing is None else [f"{ranks(state)} (by a variational fit)"]


def sharing(state: State) -> pd.DataFrame:
    table = pd.DataFrame(list(state.sharing or ()), columns=Sharing._fields)
    table["kept"] = (table["component"] >= 0).astype(bool)
    table = table[[*Sharing._fields[:-2], "kept", "level"]]
    table = table.sort_values(["first", "second", "level", "p"], kind="stable", ignore_index=True)
    for name in ("first", "second"):
        table[name] = pd.Series([state.structure.names[k] for k in table[name]], dtype=object)
    labels = [*state.structure.components, None]
    return table.assign(component=pd.Series([labels[c] for c in table["component"]], dtype=object))


def _mean_shares(state: State) -> np.ndarray:
    """(block, component), over any draws."""
    return np.asarray(
        state.parameters.flat().variance_shares(state.preprocessing.slices).mean(axis=0)
    )


def largest(state: State) -> list[str]:
    """The components, the shared ones first, by their shares of variance summed over the blocks."""
    shares = np.nansum(_mean_shares(state), axis=0)
    order = np.lexsort((-shares, state.structure.mask.sum(axis=0) == 1))
    return [state.structure.components[c] for c in order]


def shared(state: State) -> str:
    """How much of each block the shared components hold."""
    mask = state.structure.mask
    shares = _mean_shares(state)
    flags = mask.sum(axis=0) > 1
    if not flags.any():
        return "No component is shared."
    by_block = zip(state.structure.names, np.nansum(shares[:, flags], axis=1), strict=True)
    parts = [f"{share:.0%} of {name}" for name, share in by_block if share > 0]
    more = ", and more" * (len(parts) > _GROUPS)
    return f"Shared components hold {', '.join(parts[:_GROUPS])}{more}."


def finding(state: State) -> list[str]:
    """What the blocks share, how sure that is, and where to start reading."""
    lines = pairs(state) or [shared(state)]
    if state.sharing is not None and not (state.structure.mask.sum(axis=0) > 1).any():
        lines = [f"No component is shared, at a false-discovery rate of {constants.LEVEL:.0%}."]
    names = largest(state)[:_FIRST]
    if names:
        lines.append(f"Read {', '.join(names)} first; cross_validate says which components hold.")
    return lines


def pairs(state: State) -> list[str]:
    """What each pair of blocks shares, the pairs with most first."""
    lines = []
    design = state.preprocessing.design
    for (a, b), kept in sharing(state).query("kept").groupby(["first", "second"], sort=False):
        text = f"{a} and {b} share {count(kept['component'].nunique(), 'component')}"
        if design.repeated:
            text += f". {_by_level(kept, timed='slope' in design.levels)}"
        else:
            text += f" ({_figures(kept)})"
        lines.append((len(kept), f"{text}."))
    shown = [text for _, text in sorted(lines, key=lambda line: -line[0])]
    if len(shown) > _PAIRS:
        more = count(len(shown) - _PAIRS, "more pair")
        shown[_PAIRS:] = [f"{more} of blocks share some: see sharing."]
    return shown


def by_degree(state: State) -> list[str]:
    """Sharing that is only in part, or that is left unnamed."""
    shown = []
    if (state.structure.mask.sum(axis=1) > state.posterior.mask.sum(axis=1)).any():
        shown.append(
            "Some patterns are shared only in part: a block then has a shared component and one "
            "of its own with parallel loadings."
        )
    shares = unnamed(state)
    if shares.max() >= 0.0005:
        blocks = zip(state.structure.names, shares, strict=True)
        parts = ", ".join(f"{share:.1%} of {name}" for name, share in blocks)
        shown.append(f"Sharing that is not named, but helps predictions, explains {parts}.")
    return shown


def _figures(kept: pd.DataFrame) -> str:
    r = " to ".join(dict.fromkeys(f"{x:.2f}" for x in kept["correlation"].agg(["min", "max"])))
    return f"correlation {r}, q at most {max(kept['q'].max(), 1e-99):.1g}"


def _by_level(kept: pd.DataFrame, timed: bool) -> str:
    """Whether two blocks change together, or only differ together."""
    verbs = {"between": "differ", "within": "change" if timed else "vary"}
    phrases = [
        f"{verbs[str(level)]} together {level} people, in {count(len(rows), 'direction')} "
        f"({_figures(rows)})"
        for level, rows in kept.groupby("level")
    ]
    absent = [
        f"to {verb} together {x} them" for x, verb in verbs.items() if x not in set(kept["level"])
    ]
    return f"They {', and '.join(phrases)}" + "".join(f", and were not shown {x}" for x in absent)


def unnamed(state: State) -> Array:
    """The share of each block's variance that other blocks' scores explain through its own."""
    mask = state.structure.mask
    covariance = state.score_prior.covariance
    shares = np.zeros(len(mask))
    for k, part in enumerate(state.preprocessing.slices):
        loadings = state.parameters.loadings[part]
        others = np.delete(mask, k, axis=0).any(axis=0)
        cross = loadings[:, ~others] @ covariance[np.ix_(~others, others)]
        explained = np.vdot(cross.T, np.linalg.solve(covariance[np.ix_(others, others)], cross.T))
        shares[k] = explained / (np.square(loadings).sum() + state.parameters.noise[part].sum())
    return shares


def predictable(state: State) -> Array:
    """The share of each block's variance that one complete row of the others predicts.

    With the scores' covariance S, and their covariance C given the other blocks, the predictions
    of a block with the loadings W have the covariance ``W (S - C) W'``.
    """
    prior = state.score_prior
    parameters = state.parameters
    shares = np.zeros(len(state.structure.names))
    for k, part in enumerate(state.preprocessing.slices):
        others = state.preprocessing.block != k
        weighted = parameters.loadings[others] / parameters.noise[others, None]
        given_others = np.linalg.inv(prior.precision + weighted.T @ parameters.loadings[others])
        loadings = parameters.loadings[part]
        explained = np.vdot(loadings @ (prior.covariance - given_others), loadings)
        shares[k] = explained / np.square(parameters.spread()[part]).sum()
    return shares


def block_table(state: State) -> list[list[str]]:
    """Each block's size and its variance by kind of group; with 90% intervals for a posterior."""
    structure = state.structure
    steps = state.preprocessing
    shares = state.parameters.flat().variance_shares(steps.slices)
    kinds = np.array([group.kind for group in structure.groups for _ in range(group.rank)], str)
    shown = ["joint", *(["partial"] if structure.partial_ranks else []), "individual"]
    table = [["block", "subjects", "features", "ranks", *shown, "noise", "noise model"]]
    for k, name in enumerate(structure.names):
        ranks = [int(structure.mask[k, kinds == kind].sum()) for kind in shown]
        parts = [shares[:, k, kinds == kind].sum(axis=-1) for kind in shown]
        model = steps.codings[k].family.name if k in steps.codings else state.noise[k]
        table.append(
            [
                str(name),
                f"{state.block_sizes[k]:,}",
                f"{steps.n_features[k]:,}",
                "+".join(map(str, ranks)),
                *map(_percent, [*parts, 1 - shares[:, k].sum(axis=-1)]),
                "custom" if k in state.custom else model,
            ]
        )
    return table


def gaps(state: State) -> list[str]:
    """Who lacks what, what is censored, and which features were set aside."""
    notes = []
    steps = state.preprocessing
    noun = steps.design.row_noun
    n_censored = None if state.cohort is None or state.cohort.lazy else count_censored(state.cohort)
    for k, name in enumerate(steps.names):
        remarks = []
        if state.subjects is not None:
            share = state.subjects.availability[:, k]
            absent = state.subjects.labels[share == 0]
            if absent.size:
                remarks.append(f"absent for {count(len(absent), noun)} ({listing(absent, 3)})")
            partial = int(((share > 0) & (share < 1)).sum())
            if partial:
                remarks.append(f"incomplete for {count(partial, noun)}")
        if k in steps.censored and n_censored is not None:
            by_feature = n_censored[steps.all_slices[k]]
            remarks.append(
                f"{count(int(by_feature.sum()), 'value')} censored, in "
                f"{count(int(np.count_nonzero(by_feature)), 'feature')}"
            )
        aside = steps.all_features[k][~steps.kept[steps.all_slices[k]]]
        if aside.size:
            remarks.append(f"{count(len(aside), 'feature')} set aside ({listing(aside, 3)})")
        constant = int(steps.constant[steps.all_slices[k]].sum())
        if constant:
            remarks.append(
                f"{count(constant, 'feature')} constant within people, and counted once for each"
            )
        remarks += _suggestion(steps, k)
        if remarks:
            notes.append(f"{name}: {'; '.join(remarks)}.")
    return [*notes, *unseen.findings(steps.unseen, steps.encoding, steps.names)]


def _suggestion(steps: Preprocessing, k: int) -> list[str]:
    if not steps.suggested or not (family := steps.suggested[k]):
        return []
    return [f"looks {_LOOKS[family]}, so try family={{{quote(steps.names[k])}: {family!r}}}"]


def _percent(draws: Array) -> str:
    if np.isnan(draws).any():
        return "-"
    if len(draws) == 1 or not draws.any():
        return f"{draws[0]:.1%}"
    low, high = 100 * np.quantile(draws, [0.05, 0.95])
    return f"{draws.mean():.1%} [{low:.0f}, {high:.0f}]"
