"""Survival beside visits, as people store it: each layout is read right, or gets a message."""

import numpy as np
import pandas as pd
import pytest

import pmjive as pj

PEOPLE = 30


@pytest.fixture(scope="module")
def long():
    """A synthetic table with a row for each yearly visit before the end of follow-up."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            "person": [f"p{i}" for i in range(PEOPLE)],
            "end": rng.uniform(0.5, 6, PEOPLE),
            "died": rng.random(PEOPLE) < 0.6,
            "entry_age": rng.uniform(60, 80, PEOPLE),
        }
    )
    rows = people.merge(pd.DataFrame({"year": [0.0, 1, 2, 3]}), how="cross").query("year < end")
    rows["last"] = ~rows["person"].duplicated(keep="last")
    rows["stop"] = rows["end"].where(rows["last"], rows["year"] + 1)
    rows["age"] = rows["entry_age"] + rows["year"]
    rows["entry"] = pd.Timestamp("2010-01-01") + days(rows["entry_age"]).dt.round("D")
    return rows.sample(frac=1, random_state=0).set_axis([f"r{i}" for i in range(len(rows))])


def days(numbers):
    return pd.to_timedelta(numbers, unit="D")


def model_of(table, outcome, **design):
    values = np.random.default_rng(1).normal(size=(2, len(table), 3))
    blocks = [pd.DataFrame(x, table.index) for x in values]
    design = {"person": table["person"], "time": table["year"]} | design
    return pj.ProJIVE(blocks, joint_rank=0, individual_ranks=0, outcome=outcome, **design)


def read(table, outcome, **design):
    return model_of(table, outcome, **design)._problem.prepared.cohort.outcome


LAYOUTS = {
    "on every row": lambda t: pj.Survival(t["end"], t["died"]),
    "event on the last row": lambda t: pj.Survival(t["end"], t["died"] & t["last"]),
    "event blank before": lambda t: pj.Survival(t["end"], t["died"].where(t["last"])),
    "time blank before": lambda t: pj.Survival(t["end"].where(t["last"]), t["died"]),
    "all on the last row": lambda t: pj.Survival(t["end"][t["last"]], t["died"][t["last"]]),
    "by person": lambda t: pj.Survival(*(t.groupby("person")[x].first() for x in ("end", "died"))),
    "rounding": lambda t: pj.Survival(t["end"] + t["age"] - t["age"], t["died"]),
    "time left": lambda t: pj.Survival(t["end"] - t["year"], t["died"]),
    "time left, last row": lambda t: pj.Survival(t["end"] - t["year"], t["died"] & t["last"]),
    "intervals": lambda t: pj.Survival(t["stop"], t["died"] & t["last"], start=t["year"]),
    "ages": lambda t: pj.Survival(t["entry_age"] + t["end"], t["died"], start=t["age"]),
    "entry age": lambda t: pj.Survival(t["entry_age"] + t["end"], t["died"], start=t["entry_age"]),
    "dates": lambda t: pj.Survival(t["entry"] + days(t["end"]), t["died"], start=t["entry"]),
    "censored": lambda t: pj.Survival(t["end"], censored=(1 - t["died"]).rename("CNSR")),
    "words": lambda t: pj.Survival(t["end"], censored=np.where(t["died"], "dead", "censored")),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_time_left_after_each_visit(long, layout):
    time = {"ages": long["age"], "dates": long["entry"] + days(long["year"])}
    values = read(long, LAYOUTS[layout](long), time=time.get(layout, long["year"]))
    np.testing.assert_allclose(values, np.c_[long["end"] - long["year"], long["died"]], atol=1e-6)


def test_survival_on_first_rows_alone_stays_there(long):
    first = long["year"] == 0
    values = read(long, pj.Survival(long["end"][first], long["died"][first]))
    np.testing.assert_array_equal(values[:, 0], long["end"].where(first))


def test_a_start_without_visits_gives_the_time_since(long):
    first = long[long["year"] == 0]
    values = read(first, LAYOUTS["ages"](first), person=None, time=None)
    np.testing.assert_allclose(values[:, 0], first["end"])


def mistyped(table):
    return table["end"].mask(table.index == table.index[table["year"] == 2][0], 9.0)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (lambda t: pj.Survival(t["stop"], t["died"] & t["last"]), "stop column.*start=start"),
        (lambda t: pj.Survival(t["year"], t["died"] & t["last"]), "stop column"),
        (lambda t: pj.Survival(mistyped(t), t["died"]), r"for 1 of 30 people: 'p\d+'"),
        (lambda t: pj.Survival(t["stop"], t["died"], origin="first visit"), "differs between"),
        (lambda t: pj.Survival(t["end"], t["died"] & (t["year"] == 0)), "a later row takes back"),
        (lambda t: pj.Survival(t["stop"], t["died"], start=t["year"]), "before the last stop"),
        (lambda t: pj.Survival(12 * t["end"], t["died"], start=12 * t["year"]), "keep step"),
        (lambda t: pj.Survival(t["end"], t["died"], start=t["age"]), "comes before its start"),
        (lambda t: pj.Survival(t["entry"], t["died"], start=t["year"]), "of one kind"),
        (lambda t: pj.Survival(t["end"], t["died"], origin="birth"), "origin must be one of"),
        (lambda t: pj.Survival(t["end"], t["died"], start=0, origin="own visit"), "leave origin="),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_layout_that_cannot_be_right_is_refused(long, outcome, message):
    with pytest.raises(ValueError, match=message):
        read(long, outcome(long))


def test_times_from_each_visit_are_taken_on_the_users_word(long):
    for time in (mistyped(long), long["stop"], long["end"]):
        values = read(long, pj.Survival(time, long["died"], origin="own visit"))
        np.testing.assert_array_equal(values[:, 0], time)
    within_a_year = (long["end"] - long["year"]).clip(upper=1)
    values = read(long, pj.Survival(within_a_year, long["died"] & (within_a_year < 1)))
    np.testing.assert_array_equal(values[:, 0], within_a_year)


def test_origin_needs_people_and_survival_needs_one_status(long):
    with pytest.raises(ValueError, match="give person="):
        read(
            long, pj.Survival(long["end"], long["died"], origin="own visit"), person=None, time=None
        )
    for statuses in ({}, {"event": [1], "censored": [0]}):
        with pytest.raises(TypeError, match="either event or censored="):
            pj.Survival([1], **statuses)


def test_another_clock_or_unit_is_named_until_the_origin_is_stated(long):
    cases = {
        "as an age at the event would": (long["entry_age"] + long["end"], long["age"]),
        "has the unit of time=": (365.25 * long["end"], long["year"]),
    }
    for message, (end, time) in cases.items():
        with pytest.warns(pj.DataWarning, match=message):
            read(long, pj.Survival(end, long["died"]), time=time)
        read(long, pj.Survival(end, long["died"], origin="first visit"), time=time)
    read(long, pj.Survival(long["end"], long["died"]), time=long["age"])
    with pytest.warns(pj.DataWarning, match="read in days, and time= holds plain numbers"):
        read(long, pj.Survival(days(long["end"]), long["died"]))


def test_without_times_an_event_on_one_row_is_ambiguous(long):
    event = long["died"] & long["last"]
    with pytest.warns(pj.DataWarning, match="each row is taken to have its own"):
        read(long, pj.Survival(long["end"], event), time=None)
    values = read(long, pj.Survival(long["end"], event, origin="first visit"), time=None)
    np.testing.assert_array_equal(values[:, 1], long["died"])


@pytest.mark.parametrize("hour", ["00:00", "15:30"])
def test_a_visit_on_the_last_day_counts_whatever_the_clocks_do(hour):
    """From June to January, 200 days in New York last an hour longer."""
    table = pd.DataFrame({"person": np.arange(40) // 2, "year": np.arange(40) % 2})
    dates = pd.to_datetime(np.where(table["year"], f"2017-01-01 {hour}", "2016-06-15 00:00"))
    time = pd.Series(dates.tz_localize("America/New_York"))
    values = read(table, pj.Survival(np.full(40, 200), table["person"] % 2), time=time)
    np.testing.assert_array_equal(values[:, 0], 200 * (1 - table["year"]))
    with pytest.warns(pj.DataWarning, match="20 visits came after"):
        read(table, pj.Survival(np.full(40, 198), table["person"] % 2), time=time)


def test_times_to_predict_at_must_be_in_the_fits_unit(long):
    first = long[long["year"] == 0]

    def predict(end, times):
        fit = model_of(first, pj.Survival(end, first["died"]), person=None, time=None).fit()
        return fit.predict_outcome(fit.impute(), times)["survival"].values

    in_years, in_days = first["end"], days(365.25 * first["end"])
    np.testing.assert_allclose(predict(in_days, days([730.5])), predict(in_years, [2]), rtol=1e-6)
    np.testing.assert_allclose(predict(in_days, [730.5]), predict(in_years, [2]), rtol=1e-6)
    for end, times, message in (
        (in_years, days([2]), "are durations"),
        (in_days, [2, 4], "are read as days"),
        (in_years, [24, 48], "follow-up ended at"),
    ):
        with pytest.warns(pj.DataWarning, match=message):
            predict(end, times)


@pytest.mark.parametrize("name", ["CNSR", "is_censored", "cens", "alive"])
def test_an_event_that_is_named_for_censoring_is_doubted(long, name):
    with pytest.warns(pj.DataWarning, match="give it as censored="):
        read(long, pj.Survival(long["end"], long["died"].rename(name)))
    read(
        long,
        pj.Survival(long["end"], long["died"].map({True: "dead", False: "alive"}).rename(name)),
    )
    read(long, pj.Survival(long["end"], long["died"].rename("uncensored")))


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        (["Alive", "Dead", "Lost"], "status == 'Dead'"),
        (["alive", "died", "relapse"], r"status.isin\(\['died', 'relapse'\]\)"),
        (["ill", "lost", "well"], "status == <the value that means the event>"),
    ],
)
def test_advice_names_only_a_word_that_means_an_event(long, words, advice):
    with pytest.raises(ValueError, match=advice):
        read(long, pj.Survival(long["end"], np.resize(words, len(long))))


def test_scikit_survivals_outcome_is_read(long):
    y = np.rec.fromarrays([long["died"], long["end"]], names=["dead", "years"])
    np.testing.assert_array_equal(
        read(long, np.asarray(y)), read(long, LAYOUTS["on every row"](long))
    )
    with pytest.raises(ValueError, match=r"pj\.Survival\(time, event\)"):
        read(long, y[["years", "dead"]])


def test_a_code_for_an_unknown_time_is_named(long):
    first = long[long["year"] == 0]
    end = (700 * first["end"]).round()
    outcome = pj.Survival(end.mask(np.arange(PEOPLE) < 2, 9999), first["died"])
    with pytest.warns(pj.DataWarning, match="Survival holds 9999"):
        read(first, outcome, person=None, time=None)
    ended = pj.Survival(end.mask(np.arange(PEOPLE) < 9, 7300), first["died"])
    read(first, ended, person=None, time=None)
