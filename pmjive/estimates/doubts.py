"""What a result's data cannot tell, or tells through one subject alone."""

from collections.abc import Collection
from itertools import combinations

import numpy as np

from pmjive.backend.ops import sums_by_class
from pmjive.data.preprocessing import unseen
from pmjive.data.reading.tables import COPIED_CELLS, is_lazy
from pmjive.data.subjects import overlap
from pmjive.data.subjects.cohort import Chunk
from pmjive.estimates.state import State
from pmjive.support import memory
from pmjive.support.messages import DataWarning, count, listing, quote, warn
from pmjive.support.types import Array

# With fewer subjects, one of them often makes half of a normal sample's sum of squares.
_FEWEST_SUBJECTS = 20
_TAIL = 12
_GAPS = 8


def of_components(state: State, *, tails: bool = True) -> list[str]:
    """Without `tails`, a subject is not named for being the far end of skewed features."""
    if state.subjects is None:
        return []
    available = state.subjects.availability
    if state.cohort is not None:
        person = state.cohort.person
        available = sums_by_class(available, person, int(person.max()) + 1) > 0
    common = overlap.in_common(available)
    alone = _one_subject(state, tails) if tails or not state.preprocessing.codings else []
    return overlap.findings(state.structure, common) + _untested(state, common) + alone


def _untested(state: State, common: Array) -> list[str]:
    """Pairs of blocks that share nothing, in a search that could not have found sharing."""
    names = state.structure.names
    mask = state.structure.mask
    return [
        f"Blocks {quote(names[a])} and {quote(names[b])} have {count(common[a, b], 'subject')} in "
        "common, too few to show any sharing. That none was found says nothing."
        for a, b in combinations(range(len(names) * (state.sharing is not None)), 2)
        if common[a, b] < overlap.FEWEST and not (mask[a] & mask[b]).any()
    ]


def warn_of_components(state: State) -> None:
    for message in of_components(state, tails=False):
        warn(message, DataWarning)


def warn_of_unseen(
    state: State, design: Array, predicted: Collection[int], read: Collection[int] = ()
) -> None:
    """For subjects of whom some blocks are to be `predicted`, and others are `read`."""
    steps = state.preprocessing
    cases = [
        x for x in steps.unseen if x.block in predicted or (x.block in read and not x.n_features)
    ]
    for message in unseen.findings(cases, steps.encoding, steps.names, design):
        warn(message, DataWarning)


def _one_subject(state: State, tails: bool) -> list[str]:
    subjects = state.need_subjects("summary")
    if is_lazy(subjects.scores) or state.n_subjects < _FEWEST_SUBJECTS or not state.structure.rank:
        return []
    scores = subjects.scores
    squares = np.square(scores.mean(axis=(0, 1)) if scores.ndim > 2 else scores)
    second, first = np.partition(squares, -2, axis=0)[-2:]
    alone = (first > 0.5 * squares.sum(axis=0)) & (first > 3 * second) & (first > 9)
    makers = squares.argmax(axis=0)
    components = np.array(state.structure.components, dtype=object)
    return [
        f"Subject {quote(subjects.labels[i])} alone makes most of "
        f"{listing(components[alone & (makers == i)])}. Check that subject's data, and read "
        "nothing general into it."
        for i in np.unique(makers[alone])
        if tails or _beyond_the_tail(state, i)
    ]


def _beyond_the_tail(state: State, subject: int) -> bool:
    """Whether, in some block, the subject lies further out than the others' tail would allow.

    In a Pareto tail, the logarithms of the largest values have exponential gaps (Hill, 1975).
    """
    steps = state.preprocessing

    def lengths(chunk: Chunk) -> Array:
        squares = np.nan_to_num(steps.forward(chunk.values, chunk.design)) ** 2
        return np.column_stack([squares[:, part].sum(axis=1) for part in steps.slices])

    by_subject = np.asarray(state.need_cohort("fit").map(lengths, len(steps.names)))
    logs = np.log(np.maximum(by_subject, 1e-300))
    tail = np.sort(np.delete(logs, subject, axis=0), axis=0)[-_TAIL - 1 :]
    return bool((logs[subject] - tail[-1] > _GAPS * (tail[1:] - tail[0]).mean(axis=0)).any())


def worst_cell(state: State) -> str:
    """For a fit that has not converged, a sentence on what it finds hardest to fit; or nothing.

    That is a feature whose noise has all but vanished, or else the cell furthest from its feature's
    others, in multiples of their mean absolute deviation.
    """
    if (
        state.cohort is None
        or (not state.cohort.dense and np.prod(state.cohort.shape) > COPIED_CELLS)
        or state.cohort.lazy
        or not memory.fits(5.0 * np.prod(state.cohort.shape))
    ):
        return ""
    steps = state.preprocessing
    parameters = state.parameters
    places = [
        f"feature {quote(label)} of block {quote(name)}"
        for name, labels in zip(steps.names, steps.features, strict=True)
        for label in labels
    ]
    left = parameters.noise / (parameters.noise + np.square(parameters.loadings).sum(axis=1))
    exact = np.flatnonzero(left < 0.01 * np.median(left))
    if exact.size:
        where = " and ".join(places[j] for j in exact[np.argsort(left[exact])[:2]])
        return (
            f" The components reproduce {where} almost exactly: look for a duplicate or an "
            "extreme value."
        )
    values = state.values("fit")
    distances = np.abs(values - np.nanmedian(values, axis=0))
    distances /= (np.nansum(distances, 0) - np.nanmax(distances, 0) + 1) / len(values)
    i, j = np.unravel_index(np.nanargmax(distances), distances.shape)
    return f" The most extreme value is at subject {quote(state.cohort.subjects[i])}, {places[j]}."
