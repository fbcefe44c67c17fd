"""Tables by person, tables without an index, and levels in any order: one rule at every door."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmjive as pj

RANKS = {"joint_rank": 1, "individual_ranks": 0}
PERSON = np.repeat(np.arange(30), 3)
VALUE = np.random.default_rng(0).uniform(1, 2, 30)


def blocks_on(index):
    rng = np.random.default_rng(1)
    score = rng.normal(size=(len(index), 1))
    a, counts = score + rng.normal(size=(len(index), 4)), rng.poisson(np.exp(score + np.ones(3)))
    return {"a": pd.DataFrame(a, index), "b": pd.DataFrame(counts, index)}


def as_read(door, blocks, column, **design):
    """The column's value for each row, as the model took it through one of its arguments."""
    if door == "block":
        model = pj.ProJIVE(blocks | {"c": column}, **RANKS, **design)
        return model._problem.prepared.cohort.whole().values[:, -1]
    argument = {"exposure": {"b": column}, "family": {"b": "poisson"}}
    argument = argument if door == "exposure" else {door: column}
    prepared = pj.ProJIVE(blocks, **RANKS, **design, **argument)._problem.prepared
    cohort, steps = prepared.cohort, prepared.preprocessing
    if door == "covariates":
        return cohort.design[:, 1] + steps.encoding[0].centre
    if door == "exposure":
        return np.exp(cohort.offsets[:, 1]) * steps.codings[1].typical
    if door == "site":
        return cohort.visits.sites[cohort.visits.site]
    return cohort.outcome[:, 0]


DOORS = ["outcome", "covariates", "exposure", "site", "block"]


@pytest.mark.parametrize("door", DOORS)
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(st.permutations(range(30)), st.sampled_from(["text", "integers", "level"]))
def test_a_table_by_person_serves_all_of_a_persons_rows(door, order, labels):
    people = pd.Index([f"p{i}" for i in range(30)] if labels == "text" else range(30))
    index, person = pd.RangeIndex(90), people[PERSON]
    if labels == "level":
        index = pd.MultiIndex.from_arrays([person, np.arange(90) % 3], names=["id", "visit"])
        person = "id"
    column = pd.Series(VALUE, people).iloc[order]
    np.testing.assert_allclose(
        as_read(door, blocks_on(index), column, person=person), VALUE[PERSON]
    )


@pytest.mark.parametrize("door", ["outcome", "block"])
def test_integers_that_could_be_rows_or_people_are_settled_by_their_name(door):
    blocks, person = blocks_on(pd.RangeIndex(90, name="row")), pd.Series(PERSON, name="id")
    person, lacking = person.rename_axis("row"), pd.Series(VALUE).drop(5)
    by_person, by_row = lacking.reindex(PERSON), lacking.reindex(range(90))
    with pytest.warns(pj.DataWarning, match="of people or of rows, and they are read as people"):
        np.testing.assert_array_equal(as_read(door, blocks, lacking, person=person), by_person)
    for name, expected in (("id", by_person), ("row", by_row)):
        found = as_read(door, blocks, lacking.rename_axis(name), person=person)
        np.testing.assert_array_equal(found, expected)


def test_a_table_of_more_people_or_of_most_rows_is_read_for_what_it_is():
    blocks, values = blocks_on(pd.RangeIndex(90)), pd.Series(np.linspace(0, 1, 90))
    with pytest.warns(pj.DataWarning, match="read as people"):
        np.testing.assert_array_equal(
            as_read("outcome", blocks, values[:34], person=PERSON), values[PERSON]
        )
    most = values.drop([3, 50])
    np.testing.assert_array_equal(
        as_read("outcome", blocks, most, person=PERSON), most.reindex(range(90))
    )


def test_after_the_fit_variables_clusters_and_blocks_may_be_by_person():
    index = pd.Index([f"r{i}" for i in range(90)])
    person, marker = pd.Series(PERSON, index), pd.Series(VALUE, name="marker")
    blocks = blocks_on(index)
    fit = pj.ProJIVE(blocks | {"c": marker}, **RANKS, person=person).fit()
    spread = marker[PERSON].set_axis(index)
    pd.testing.assert_frame_equal(
        pj.associate(fit, marker, clusters=pd.Series(np.arange(30) // 2)),
        pj.associate(fit, spread, clusters=person // 2),
    )
    scores = fit.transform(blocks | {"c": marker}, person=person)["estimate"]
    np.testing.assert_allclose(scores, fit.scores, atol=1e-8)


def test_a_block_that_is_neither_by_row_nor_by_person_is_named():
    blocks = blocks_on(pd.MultiIndex.from_product([range(30), range(3)], names=["id", "visit"]))
    with pytest.raises(ValueError, match="'c' has a plain index"):
        pj.ProJIVE(blocks | {"c": pd.Series(VALUE, range(100, 130))}, person="id")
    with pytest.warns(pj.DataWarning, match="'c' is labelled by person, and its 2 rows for 30, 31"):
        pj.ProJIVE(blocks | {"c": pd.Series(np.r_[VALUE, 1, 1])}, person="id")


@pytest.mark.parametrize("door", ["outcome", "covariates", "exposure", "site"])
@pytest.mark.parametrize("labels", [np.arange(90)[::-1], [f"r{i}" for i in range(90)]])
def test_a_column_of_polars_goes_by_position(door, labels):
    column = pl.Series("x", VALUE[PERSON])
    np.testing.assert_allclose(as_read(door, blocks_on(pd.Index(labels)), column), VALUE[PERSON])


def test_polars_goes_by_position_for_people_and_after_the_fit():
    blocks = blocks_on(pd.Index(np.arange(90)[::-1]))
    fit = pj.ProJIVE(blocks, **RANKS, person=pl.Series("id", PERSON)).fit()
    assert fit.elbo == pj.ProJIVE(blocks, **RANKS, person=PERSON).fit().elbo
    own_scores = pl.DataFrame({"x": fit.scores.values[:, 0]})
    assert pj.associate(fit, own_scores)["r2"][0] == pytest.approx(1)


@pytest.mark.parametrize("door", DOORS)
def test_levels_are_matched_by_their_names(door):
    """With as many visits as people, swapped labels all exist, and would match the wrong rows."""
    index = pd.MultiIndex.from_product([range(9), range(9)], names=["id", "visit"])
    values = VALUE[index.get_level_values("id")]
    np.testing.assert_allclose(
        as_read(door, blocks_on(index), pd.Series(values, index).swaplevel()), values
    )


@pytest.mark.parametrize("odd", ["P3", "p3 ", " p 3"])
@pytest.mark.parametrize("door", ["person", "site", "outcome", "covariates", "clusters"])
def test_labels_that_differ_in_case_or_spaces_are_named(door, odd):
    blocks = blocks_on(pd.RangeIndex(90))
    labels = pd.Series([f"p{i % 5}" for i in range(90)])
    labels[labels.index[labels == "p3"][:6]] = odd

    def call():
        if door == "clusters":
            return pj.associate(
                pj.ProJIVE(blocks, **RANKS).fit("em"), blocks["a"][0], clusters=labels
            )
        return pj.ProJIVE(blocks, **{door: labels})

    with pytest.warns(
        pj.DataWarning, match=f"2 labels that differ .* only in case, spaces.*'{odd}'"
    ):
        call()


def test_labels_that_differ_in_their_signs_are_left_in_peace():
    labels = np.resize(["<5", ">5", "5+", "5-"], 90)
    assert pj.ProJIVE(blocks_on(pd.RangeIndex(90)), outcome=labels, site=labels[::-1]).blocks


@pytest.mark.filterwarnings("ignore::pmjive.DataWarning")
@pytest.mark.parametrize("person", [None, PERSON])
def test_a_site_for_every_row_is_refused(person):
    blocks = blocks_on(pd.RangeIndex(90))
    with pytest.raises(ValueError, match=r"each of the 90 rows of block 'a' .*leave it out"):
        pj.ProJIVE(blocks, person=person, site=np.arange(90)).fit()
    with pytest.raises(ValueError, match="each of the 30 rows of block 'b'"):
        pj.ProJIVE(blocks | {"b": blocks["b"][::3]}, site=PERSON).fit()


def test_a_block_that_covariates_leave_nothing_of_is_refused():
    blocks, age = blocks_on(pd.RangeIndex(90)), pd.Series(np.linspace(40, 80, 90))
    with pytest.raises(ValueError, match=r"'b' has no feature that varies.*by the covariates"):
        pj.ProJIVE(blocks | {"b": 2 * age}, covariates=age)


@pytest.mark.slow
@pytest.mark.parametrize("n_sites", [45, 80, 87])
def test_nearly_a_site_for_every_row_is_fitted_with_a_warning(n_sites, recwarn):
    model = pj.ProJIVE(blocks_on(pd.RangeIndex(90)), site=np.arange(90) % n_sites)
    assert np.isfinite(model.fit().reconstruct("a").to_dataarray()).all()
    assert any("little variation" in str(x.message) for x in recwarn) == (n_sites > 45)
