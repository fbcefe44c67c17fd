"""Synthetic cases in which the search for mix-ups goes wrong if one of its constants goes.

Without any of the others, a test in `test_mixups.py` or `test_deviations.py` fails.
"""

import numpy as np
import pytest

import pmjive as pj
from pmjive.screening import assignment, evidence
from pmjive.screening.comparison import Comparison
from pmjive.screening.variates import Variates

N_ROWS = 150
ROWS = np.arange(N_ROWS)
TWO_BLOCKS = np.full(N_ROWS, 2)


def clean_evidence():
    """Each row fits its own slot, and neither its neighbours' nor that of its one candidate."""
    return evidence.Evidence(
        blocks=(1,),
        rows=ROWS,
        own=np.full(N_ROWS, 5.0),
        candidates=ROWS[::-1, None],
        ratios=np.full((N_ROWS, 1), -20.0),
        as_moves=np.zeros((N_ROWS, 1)),
        of_neighbours=np.full((N_ROWS, 2), -20.0),
        person=ROWS,
        detectable=1.0,
    )


@pytest.mark.parametrize(("gain", "shifted"), [(5, []), (9, [30, 31])])
def test_a_shifted_run_pays_for_the_search_along_the_table(gain, shifted):
    """`_TABLES_A_RUN`."""
    given = clean_evidence()
    given.of_neighbours[[30, 31], 1] = given.own[[30, 31]] + gain
    table = assignment.suspects([given], TWO_BLOCKS)
    assert table["row"][table["kind"] == "shift"].tolist() == shifted


def test_a_doubtful_swap_is_likelier_where_many_rows_are_swapped():
    """`assignment._STEPS`."""

    def probability(n_clear):
        given = clean_evidence()
        given.ratios[[70, N_ROWS - 71]] = 9.5
        given.ratios[:n_clear] = 30
        given.ratios[N_ROWS - n_clear :] = 30
        table = assignment.suspects([given], TWO_BLOCKS)
        return table["probability"][(table["row"] == 70) & (table["kind"] == "swap")].item()

    assert probability(0) < 0.3
    assert probability(15) > 0.7


def test_a_swap_is_found_though_a_look_alike_is_the_best_match():
    """`_CANDIDATES`."""
    rng = np.random.default_rng(0)
    expected, noise = rng.normal(size=(2, N_ROWS, 20))
    expected *= np.sqrt(0.8)
    noise *= np.sqrt(0.2)
    expected[50] = expected[90] + noise[90] / 10  # a little nearer than the owner
    observed = expected + noise
    observed[[3, 90]] = observed[[90, 3]]
    cohort = pj.ProJIVE([observed, expected])._problem.prepared.cohort
    collector = evidence._Collector((1,), ROWS, cohort)
    variates = Variates(observed, expected, np.full(noise.shape, 0.2), np.zeros(noise.shape))
    collector.add(Comparison(variates), ROWS)
    table = assignment.suspects([collector.calibrated()], TWO_BLOCKS)
    likely = table[table["probability"] > 0.5]
    assert dict(zip(likely["row"], likely["slot"], strict=True)) == {3: 90, 90: 3}


def test_one_wrong_entry_casts_no_suspicion_on_a_visit():
    """`_LEAST_VARIANCE`. The first feature all but names the person, as a height would."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(200), 3)
    values = rng.normal(size=(200, 10))[person] + 0.8 * rng.normal(size=(600, 10))
    heights = np.linspace(-2, 2, 200)
    values[:, 0] = heights[person] + 1e-3 * rng.normal(size=600)
    values[300, 0] = heights[120]
    model = pj.ProJIVE(np.hsplit(values, 2), person=person)
    assert 300 not in pj.find_mixups(model, min_probability=0.02)["subject"].tolist()
