"""The parts of the summary that a fit and a posterior share."""

import numpy as np

from pmjive.data.preprocessing import unseen
from pmjive.estimates.state import State
from pmjive.support.messages import count, listing
from pmjive.support.types import Array


def data(state: State) -> str:
    steps = state.preprocessing
    done = ["centred"]
    if steps.encoding:
        done = [f"adjusted for {listing(each.name for each in steps.encoding)}"]
    if steps.scaled:
        done.append("scaled")
    return (
        f"{count(state.n_subjects, 'subject')}, {len(steps.names)} blocks; features "
        f"{' and '.join(done)}"
    )


def block_table(state: State) -> list[list[str]]:
    """Each block's size and its variance by kind of group; with 90% intervals for a posterior."""
    structure, steps = state.structure, state.preprocessing
    shares = state.parameters.flat().variance_shares(steps.slices)
    kinds = np.array([group.kind for group in structure.groups for _ in range(group.rank)], str)
    shown = ["joint", *(["partial"] if structure.partial_ranks else []), "individual"]
    table = [["block", "subjects", "features", "ranks", *shown, "noise", "noise model"]]
    for k, name in enumerate(structure.names):
        ranks = [int(structure.mask[k, kinds == kind].sum()) for kind in shown]
        parts = [shares[:, k, kinds == kind].sum(axis=-1) for kind in shown]
        model = "isotropic" if state.isotropic[k] else "diagonal"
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
    """Who lacks what, and which features were set aside."""
    notes, steps = [], state.preprocessing
    for k, name in enumerate(steps.names):
        found = []
        if state.subjects is not None:
            share = state.subjects.availability[:, k]
            if (absent := state.subjects.labels[share == 0]).size:
                found.append(f"absent for {count(len(absent), 'subject')} ({listing(absent, 3)})")
            if partial := int(((share > 0) & (share < 1)).sum()):
                found.append(f"incomplete for {count(partial, 'subject')}")
        if (aside := steps.all_features[k][~steps.kept[steps.all_slices[k]]]).size:
            found.append(f"{count(len(aside), 'feature')} set aside ({listing(aside, 3)})")
        if found:
            notes.append(f"{name}: {'; '.join(found)}.")
    return [*notes, *unseen.findings(steps.unseen, steps.encoding, steps.names)]


def _percent(draws: Array) -> str:
    if np.isnan(draws).any():
        return "-"
    if len(draws) == 1 or not draws.any():
        return f"{draws[0]:.1%}"
    low, high = 100 * np.quantile(draws, [0.05, 0.95])
    return f"{draws.mean():.1%} [{low:.0f}, {high:.0f}]"
