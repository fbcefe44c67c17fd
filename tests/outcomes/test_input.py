"""Outcomes as people have them: a right result, or a clear message."""

import numpy as np
import pandas as pd
import pytest

import pmjive as pj

ROWS = np.arange(40)
EVENT, TIME = ROWS % 3 > 0, 1.0 + ROWS * 7 % 11


def read(pair, outcome):
    prepared = pj.ProJIVE(pair, outcome=outcome)._problem.prepared
    return prepared.preprocessing.outcome, prepared.cohort.outcome


@pytest.mark.parametrize(
    ("outcome", "kind", "levels"),
    [
        (TIME, "number", ()),
        (pd.array(TIME, "Int64"), "number", ()),
        (EVENT, "classes", (False, True)),
        (EVENT + 1, "classes", (1, 2)),
        (np.where(EVENT, "case", "control"), "classes", ("case", "control")),
        (pd.Categorical(ROWS % 3), "classes", (0, 1, 2)),
        (pd.Categorical(ROWS % 3, [5, 2, 1, 0], ordered=True), "ordered", (2, 1, 0)),
    ],
)
def test_kinds(pair, outcome, kind, levels):
    found, values = read(pair, outcome)
    assert (found.kind, found.levels) == (kind, levels)
    np.testing.assert_array_equal(
        np.take(levels, values[:, 0].astype(int)) if levels else values[:, 0], outcome
    )


def test_it_is_matched_by_label_and_may_be_missing(pair):
    outcome = pd.Series(np.where(EVENT, "case", "control"), pair["a"].index).iloc[:1:-1]
    outcome[["s3", "s4"]] = None, " "
    values = read(pair, outcome)[1][:, 0]
    np.testing.assert_array_equal(values, np.where(ROWS < 4, np.nan, ~EVENT))


@pytest.mark.parametrize(
    "event",
    [
        EVENT,
        EVENT * 1.0,
        *(
            np.where(EVENT, *x)
            for x in [("Dead", "alive "), ("1:DECEASED", "0:LIVING"), ("yes", "no")]
        ),
    ],
)
@pytest.mark.parametrize("time", [TIME, pd.to_timedelta(TIME, unit="D")])
def test_events_and_times(pair, time, event):
    np.testing.assert_array_equal(read(pair, pj.Survival(time, event))[1], np.c_[TIME, EVENT])


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (pj.Survival(TIME, EVENT + 1), "R codes censoring as 1.*status == 2"),
        (pj.Survival(TIME, ROWS % 3), "has 3 values.*status == 2"),
        (pj.Survival(TIME, np.where(EVENT, "x", "y")), "not clear which is the event"),
        (pj.Survival(TIME, 0 * ROWS), "no events"),
        (pj.Survival(TIME - 2, EVENT), "negative"),
        (pj.Survival(pd.to_datetime(TIME, unit="D"), EVENT), "subtract the date"),
        (pj.Survival(TIME[1:], EVENT), r"shape \(39,\)"),
        ((TIME, EVENT), r"pj\.Survival\(time, event\)"),
        (pd.DataFrame({"time": TIME, "event": EVENT}), r"pj\.Survival\(time, event\)"),
        (0 * TIME, "one value for everyone"),
        (np.where(ROWS < 3, TIME, np.nan), "known for 3 subjects"),
        ([f"id{i}" for i in ROWS], "40 classes for 40 subjects"),
        (np.where(ROWS, TIME, np.inf), "infinite"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_is_unclear_is_refused(pair, outcome, message):
    with pytest.raises(ValueError, match=message):
        pj.ProJIVE(pair, outcome=outcome)


def test_a_time_of_zero_is_the_limit_of_a_short_one(pair):
    fits = [
        pj.ProJIVE(pair, outcome=pj.Survival(np.where(ROWS < 3, x, TIME), EVENT)).fit()
        for x in (0, 1e-9)
    ]
    zero, short = (x.predict_outcome(pair, [0, 5])["survival"] for x in fits)
    np.testing.assert_allclose(zero, short, atol=1e-6)
    np.testing.assert_allclose(zero[:, 0], 1)


def test_a_class_of_two_is_named_and_predicted_to_be_rare(pair):
    with pytest.warns(pj.DataWarning, match="fewer than 5 members in the class 'rare'"):
        model = pj.ProJIVE(pair, outcome=np.where(ROWS < 2, "rare", np.where(EVENT, "x", "y")))
    report = pj.cross_validate(model, 3, splits=1, n_jobs=1)
    assert 0.02 < report.predictions["probability"].sel(level="rare").mean() < 0.12
    assert np.isfinite(report.outcome).all(axis=None)


def test_an_outcome_among_the_features_is_named(pair):
    with pytest.warns(pj.DataWarning, match="also 'b: b_x2'"):
        pj.ProJIVE(pair, outcome=3 - 2 * pair["b"]["b_x2"])
    with pytest.warns(pj.DataWarning, match="also 'a: died'"):
        pj.ProJIVE(pair | {"a": pair["a"].assign(died=EVENT * 1)}, outcome=pj.Survival(TIME, EVENT))
    with pytest.warns(pj.DataWarning, match="also 'a: stage'"):
        pj.ProJIVE(
            pair | {"a": pair["a"].assign(stage=ROWS % 3)},
            outcome=np.array(["low", "mid", "high"])[ROWS % 3],
        )


def test_visits_after_the_end_are_named(pair):
    with pytest.warns(pj.DataWarning, match="20 visits came after.*one unit"):
        pj.ProJIVE(
            pair,
            person=ROWS // 2,
            time=365 * (ROWS % 2),
            outcome=pj.Survival(TIME[ROWS // 2], EVENT[ROWS // 2]),
        )


def test_what_needs_an_outcome_or_cannot_take_one_says_so(pair, fit):
    model = pj.ProJIVE(pair, joint_rank=1, individual_ranks=1, outcome=TIME)
    calls = {
        "times are for a survival outcome": lambda: model.fit().predict_outcome(pair, [1]),
        "predict_outcome needs a model with outcome=": lambda: fit.predict_outcome(pair),
        "outcome_sources needs a model with outcome=": lambda: fit.outcome_sources,
        "'outcome' needs a model with outcome=": lambda: pj.top_loadings(fit, "outcome"),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
