"""Planted errors of each kind are named with their owners, and nothing else is."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmjive as pj
from pmjive.screening import assignment, evidence
from pmjive.screening.comparison import Comparison
from pmjive.screening.variates import Variates
from tests import support


def blocks_of(n_blocks=2, seed=0):
    """Synthetic blocks that share ten components, enough to tell 150 subjects apart."""
    rng = np.random.default_rng(seed)
    scores = pd.DataFrame(rng.normal(size=(150, 10))).rename(index="s{}".format)
    return {
        name: scores @ rng.normal(0, 0.6, (10, 40)) + rng.normal(size=(150, 40))
        for name in "abc"[:n_blocks]
    }


def relabelled(frame, owners):
    """The row at each key holds the values of the row at its value."""
    source = np.arange(len(frame))
    source[list(owners)] = list(owners.values())
    return frame.iloc[source].set_axis(frame.index)


def named(table, labels):
    rows, owners = (labels.get_indexer(table[x]) for x in ("subject", "belongs_to"))
    return dict(zip(rows.tolist(), owners.tolist(), strict=True))


def test_swaps_cycles_duplicates_and_shifts_are_named_and_an_odd_row_is_not():
    blocks = blocks_of()
    kinds = {
        "swap": {3: 90, 90: 3},
        "cycle": {10: 50, 50: 120, 120: 10},
        "move": {20: 70, 39: 30},
        "shift": {i: i + 1 for i in range(30, 39)},
    }
    owners = {row: owner for each in kinds.values() for row, owner in each.items()}
    blocks["b"] = relabelled(blocks["b"], owners)
    rng = np.random.default_rng(0)
    blocks["b"].iloc[20] += 0.3 * rng.normal(size=40)  # a second sample, and no copy
    blocks["b"].iloc[100] = 2 * rng.normal(size=40)
    before = blocks["b"].copy()
    table = pj.find_mixups(pj.ProJIVE(blocks))
    assert named(table, before.index) == owners
    assert set(table["block"]) == {"b"}
    assert table["probability"].is_monotonic_decreasing
    for kind, rows in table.groupby("kind"):
        assert named(rows, before.index) == kinds[kind]
    pd.testing.assert_frame_equal(blocks["b"], before)


@pytest.mark.parametrize(("n_blocks", "blamed"), [(2, "b"), (3, "a")])
def test_the_block_at_fault_is_known_among_three(n_blocks, blamed):
    blocks = blocks_of(n_blocks)
    blocks["a"] = relabelled(blocks["a"], {3: 90, 90: 3})
    table = pj.find_mixups(pj.ProJIVE(blocks))
    assert table["block"].tolist() == [blamed] * 2
    assert (table["probability"] > 0.9).all()


def test_a_row_is_compared_under_its_owners_covariates():
    blocks = blocks_of()
    rng = np.random.default_rng(0)
    sex = pd.DataFrame({"sex": np.arange(150) % 2}, blocks["a"].index)
    blocks = {name: x + np.outer(sex, 6 * rng.normal(size=40)) for name, x in blocks.items()}
    blocks["b"] = relabelled(blocks["b"], {3: 90, 90: 3})
    table = pj.find_mixups(pj.ProJIVE(blocks, covariates=sex))
    assert named(table, sex.index) == {3: 90, 90: 3}


def test_a_visit_under_the_wrong_person_is_found_from_what_lasts_in_people():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(40), 3)
    blocks = {
        name: rng.normal(size=(40, 20))[person] + 0.6 * rng.normal(size=(120, 20)) for name in "ab"
    }
    blocks["a"][[30, 61]] = blocks["a"][[61, 30]]
    person[5] = 17
    table = pj.find_mixups(pj.ProJIVE(blocks, person=person + 100))
    found = {row.subject: (row.block, row.belongs_to) for row in table.itertuples()}
    assert found == {5: (None, 101), 30: ("a", 61), 61: ("a", 30)}


def test_of_two_visits_either_may_be_the_one_that_was_swapped():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(50), 2)
    values = rng.normal(size=(50, 40))[person] + 0.4 * rng.normal(size=(100, 40))
    values[[10, 61]] = values[[61, 10]]
    table = pj.find_mixups(pj.ProJIVE(np.hsplit(values, 2), person=person))
    assert table.set_index("subject")["belongs_to"].to_dict() == {10: 30, 11: 30, 60: 5, 61: 5}
    np.testing.assert_allclose(table["probability"], 0.5, atol=0.01)


def test_subjects_in_tight_clusters_are_not_taken_for_duplicates():
    rng = np.random.default_rng(0)
    blocks = blocks_of()
    for frame in blocks.values():  # batches of three, which differ between the blocks
        frame += rng.normal(size=(50, 8))[rng.permutation(150) // 3] @ rng.normal(size=(8, 40))
    assert pj.find_mixups(pj.ProJIVE(blocks)).empty


def test_blocks_that_share_nothing_name_nobody_and_say_so():
    blocks = {"a": blocks_of(seed=1)["a"], "b": blocks_of(seed=2)["b"]}
    with pytest.warns(pj.DataWarning, match="share too little to tell"):
        table = pj.find_mixups(pj.ProJIVE(blocks), min_probability=0.01)
    assert table.empty
    assert table.columns.tolist() == ["block", "subject", "belongs_to", "probability", "kind"]


def test_evidence_that_overstates_itself_is_weighed_down():
    """Ten copies of each variate would count ten times."""
    rng = np.random.default_rng(0)
    expected = 0.8 * rng.normal(size=(300, 3))
    observed = expected + 0.6 * rng.normal(size=(300, 3))
    cohort = pj.ProJIVE([observed, expected])._problem.prepared.cohort

    def median_evidence(copies):
        arrays = observed, expected, np.full((300, 3), 0.36), np.zeros((300, 3))
        collector = evidence._Collector((1,), np.arange(300), cohort)
        variates = Variates(*(np.tile(x, copies) for x in arrays))
        collector.add(Comparison(variates), np.arange(300))
        return np.median(collector.own), np.median(collector.calibrated().own)

    honest = median_evidence(1)[1]
    raw, weighed = median_evidence(10)
    assert raw > 8 * honest
    assert weighed < 2 * honest


def test_the_evidence_is_a_ratio_of_students_densities():
    rng = np.random.default_rng(0)
    u, x = rng.normal(size=(2, 4, 3))
    variance = rng.uniform(0.2, 1, (4, 3))
    u[1, 0] = np.nan
    table = Comparison(Variates(u, x, variance, 0 * x)).evidence(np.arange(4), slice(None))
    for j, i in product(range(4), repeat=2):
        seen = ~np.isnan(u[j])
        given = stats.multivariate_t(x[i, seen], np.diag(variance[i, seen]), df=10)
        alone = stats.multivariate_t(0 * x[i, seen], df=10)
        assert table[j, i] == pytest.approx(given.logpdf(u[j, seen]) - alone.logpdf(u[j, seen]))


def test_belief_propagation_is_exact_on_a_tree_of_errors():
    errors = [(0,), (0, 1), (1, 2, 3), (3,), (2, 4)]
    weights = np.array([900.0, 903, 2, -1, 0.5])
    chosen = np.array([x for x in product((0, 1), repeat=5) if _disjoint(errors, x)])
    posterior = np.exp(chosen @ weights - (chosen @ weights).max())
    edges = np.array([(e, subject) for e, members in enumerate(errors) for subject in members])
    found = assignment._marginals(weights, *edges.T)
    np.testing.assert_allclose(found, posterior @ chosen / posterior.sum(), atol=0.005)


def _disjoint(errors, flags):
    subjects = [x for members, flag in zip(errors, flags, strict=True) if flag for x in members]
    return len(subjects) == len(set(subjects))


@pytest.mark.parametrize("labelled", [False, True])
def test_the_report_names_suspects_only_if_asked(labelled, tmp_path):
    blocks = {name: x.rename(index="secret{}".format) for name, x in blocks_of().items()}
    blocks["b"] = relabelled(blocks["b"], {3: 90, 90: 3})
    path = pj.write_report(
        pj.ProJIVE(blocks).fit(), tmp_path / "page.html", subject_labels=labelled
    )
    assert "2 rows of b probably belong to someone else" in path.read_text()
    assert ("secret" in path.read_text()) == labelled


@pytest.mark.slow
@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore:.*pile up")  # a few genes stop at ±2
def test_the_real_mislabelled_mice_are_found():
    blocks = support.real_blocks("attie_mixups")
    table = pj.find_mixups(pj.ProJIVE(blocks, scale=True, max_rank=30))
    truth = {3296: 3295, 3598: 3599, 3599: 3598, 3655: 3659, 3659: 3655}
    expected = {f"Mouse{row}": f"Mouse{owner}" for row, owner in truth.items()}
    assert dict(zip(table["subject"], table["belongs_to"], strict=True)) == expected
