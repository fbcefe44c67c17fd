"""The EM's iteration: plain, or parameter-expanded with extrapolation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.statistics.held import Statistics
from pmjive.data.statistics.streamed import AnyStatistics, Streamed
from pmjive.model.likelihood import Layout, Totals
from pmjive.solvers.em.mixing import Mixer
from pmjive.solvers.em.step import (
    Masks,
    e_step_function,
    m_step_function,
    noise_step_function,
    pack,
    step_function,
    unpack,
)
from pmjive.solvers.run import Report, Run, resolution, silent
from pmjive.support.types import Array

#: Maps a batch of states to their log-likelihoods and the states one EM step on.
Step = Callable[[Array], tuple[Array, Array]]

# An extrapolation can fail twice running far from the top, so one small gain proves nothing.
_WINDOW = 3

_HOPELESS = 100
# Anderson mixing assumes a nearly linear map, which is so once an iteration gains little
# for each component.
_NEAR_THE_TOP = 0.3

_SMALL_NOISE = 0.2
_STALLED_RATE = 0.02


class Iterate(NamedTuple):
    """A batch of points on their way up."""

    state: Array
    log_likelihood: Array  # of `state`
    following: Array  # one EM step from `state`
    reach: Array  # the longest extrapolation to try


def make_step(statistics: AnyStatistics, structure: Structure, *, expand: bool) -> Step:
    if isinstance(statistics, Streamed):
        return _step_in_passes(statistics, structure, expand)
    rows = statistics.rows
    layout = Layout.of(rows, statistics.columns.block)
    totals = Totals.of(statistics)
    masks = Masks.of(structure, statistics.columns, layout.feature_class)
    function = step_function(expand)

    def step(state: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):  # a wild extrapolation is judged by its likelihood
            log_likelihood, following = function(state, rows.values, *layout, *totals, *masks)
        return log_likelihood + statistics.offset, following

    return step


def _step_in_passes(statistics: Streamed, structure: Structure, expand: bool) -> Step:
    """The E-step's sums add up over chunks, once those share their classes of features."""
    columns = statistics.columns
    classes = np.arange(len(columns.block)) if statistics.scattered else columns.block
    masks = Masks.of(structure, columns, classes)
    totals = Totals(np.zeros(0), statistics.counts, statistics.sum_squares)

    def step(state: Array) -> tuple[Array, Array]:
        moments = statistics.total(partial(_chunk_moments, state, classes))
        (following,) = m_step_function(expand)(*moments, classes, *totals, *masks)
        return moments[0] + statistics.offset, following

    return step


def _chunk_moments(state: Array, classes: Array, part: Statistics) -> list[Array]:
    rows = part.rows
    first = np.unique(classes, return_index=True)[1]
    layout = Layout(rows.weight, rows.pattern, classes, rows.observed[:, first].astype(float))
    return e_step_function()(state, rows.values, *layout, *Totals.of(part))


def init(step: Step, state: Array) -> Iterate:
    log_likelihood, following = step(state)
    return Iterate(state, log_likelihood, following, np.full(len(state), 2.0))


def plain(step: Step, current: Iterate, floor: Array) -> Iterate:
    return Iterate(current.following, *step(current.following), current.reach)


def squarem(step: Step, current: Iterate, floor: Array) -> Iterate:
    """Extrapolate from two steps (Varadhan and Roland, 2008), unless that ends lower than one."""
    safe = plain(step, current, floor)
    start, first, second = map(_with_sd, (current.state, safe.state, safe.following))
    change = first - start
    curvature = second - first - change
    ratio = np.einsum("sij,sij->s", change, change) / np.maximum(
        np.einsum("sij,sij->s", curvature, curvature), np.finfo(float).tiny ** 0.5
    )
    length = np.clip(np.sqrt(ratio), 1, current.reach)
    factor = length[:, None, None]
    leap = start + 2 * factor * change + factor**2 * curvature
    leap[..., -1] = np.maximum(leap[..., -1] ** 2, floor)

    landed = step(leap)[1]
    bold = Iterate(landed, *step(landed), current.reach * np.where(length < current.reach, 1, 4))
    safe = safe._replace(reach=np.maximum(length / 4, 2.0))
    return _choose(bold.log_likelihood >= safe.log_likelihood, bold, safe)


def anderson(step: Step, current: Iterate, floor: Array, mixer: Mixer) -> Iterate:
    """Up to three steps of Anderson mixing for one start, or SQUAREM as soon as one would drop.

    Near a maximum that needs under half of SQUAREM's steps. `mixer` is updated.
    """
    for _ in range(3):
        mixed = mixer.propose(_with_sd(current.state), _with_sd(current.following))
        mixed[..., -1] = np.maximum(mixed[..., -1] ** 2, floor)
        bold = Iterate(mixed, *step(mixed), current.reach)
        if (
            not (bold.log_likelihood >= current.log_likelihood).all()
            or np.isnan(bold.following).any()
        ):
            mixer.forget()
            return squarem(step, current, floor)
        current = bold
    return current


def free_noise(step: Step, current: Iterate, statistics: AnyStatistics) -> Iterate:
    """Move by Fisher scoring the diagonal variances that the EM has stalled on, if that gains."""
    columns = statistics.columns
    noise = current.state[..., -1]
    small = ~columns.tied & (noise < _SMALL_NOISE)
    if not small.any():
        return current
    gradient, information = statistics.total(partial(_noise_terms, current.state))
    change = gradient / information
    stalled = small & (information < _STALLED_RATE * statistics.counts)
    if not stalled.any():
        return current
    state = current.state.copy()
    moved = np.maximum(noise + change, np.maximum(noise / 30, columns.floor))
    state[..., -1] = np.where(stalled, moved, noise)
    landed = step(state)[1]
    bold = Iterate(landed, *step(landed), current.reach)
    return _choose(bold.log_likelihood >= current.log_likelihood, bold, current)


def _noise_terms(states: Array, part: Statistics) -> list[Array]:
    data = (part.rows.values, *Layout.of(part.rows), part.rows.sizes.astype(float))
    return list(np.concatenate([noise_step_function()(x[None], *data) for x in states], axis=1))


def solve(
    statistics: AnyStatistics,
    structure: Structure,
    starts: Parameters,
    *,
    tol: float,
    max_iter: int,
    accelerate: bool = True,
    report: Report = silent,
) -> list[Run]:
    """Run a batch of starts, each until it converges or has used its `max_iter` iterations.

    A start also stops once it is too far behind the leader, and too slow, to catch up.
    """
    step = make_step(statistics, structure, expand=accelerate)
    advance = squarem if accelerate else plain
    floor = statistics.columns.floor
    state = pack(starts)
    state[..., -1] = np.maximum(state[..., -1], floor)
    current = init(step, state)
    traces = [[value] for value in current.log_likelihood.tolist()]
    active = np.arange(len(starts))
    runs: dict[int, Run] = {}
    mixer = Mixer(state[0].size)
    while True:
        limits = np.maximum(tol, resolution(statistics, current.state[..., -1]))
        going = np.ones(len(active), dtype=bool)
        leader = np.fmax.reduce([trace[-1] for trace in traces])
        for i, start in enumerate(active.tolist()):
            trace = traces[start]
            gain = remaining_gain(trace, accelerate)
            converged = gain < limits[i]
            hopeless = leader - trace[-1] > _HOPELESS * (gain + 0.1)
            if converged or hopeless or len(trace) > max_iter or not np.isfinite(trace[-1]):
                runs[start] = Run(unpack(current.state[i].copy()), np.array(trace), bool(converged))
                going[i] = False
        if not going.any():
            return [runs[start] for start in range(len(starts))]
        if not going.all():
            active = active[going]
            current = Iterate(*(field[going] for field in current))
        trace = traces[active[0]]
        if (
            accelerate
            and len(starts) == 1
            and len(trace) > 1
            and trace[-1] - trace[-2] < _NEAR_THE_TOP * structure.rank
        ):
            current = anderson(step, current, floor, mixer)
        else:
            current = advance(step, current, floor)
        if accelerate and len(trace) % _WINDOW == 0:
            current = free_noise(step, current, statistics)
        for start, value in zip(active.tolist(), current.log_likelihood.tolist(), strict=True):
            traces[start].append(value)
        report(float(current.log_likelihood.max()))


def remaining_gain(trace: list[float], accelerated: bool) -> float:
    """Estimate how much higher the observed-data log-likelihood can go."""
    if len(trace) <= _WINDOW:
        return np.inf
    recent = trace[-1] - trace[-1 - _WINDOW]
    last = trace[-1] - trace[-2]
    before = trace[-2] - trace[-3]
    if accelerated or last <= 0:
        return abs(recent)
    # Plain EM gains by a near-constant ratio, which may be close to 1: sum the series (Aitken).
    return max(recent, last**2 / (before - last)) if last < before else np.inf


def _with_sd(state: Array) -> Array:
    """The noise as a standard deviation: the loadings' unit, and positive again when squared."""
    state = state.copy()
    state[..., -1] = np.sqrt(state[..., -1])
    return state


def _choose(condition: Array, yes: Iterate, no: Iterate) -> Iterate:
    if condition.all():
        return yes
    return Iterate(
        *(
            np.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)
            for a, b in zip(yes, no, strict=True)
        )
    )
