"""Times as people type them, and designs that would mislead without a word."""

import numpy as np
import pandas as pd
import pytest

import pmjive as pj

PERSON, WAVE = np.divmod(np.arange(200), 4)
RANKS = {"joint_rank": 1, "individual_ranks": 0}
# From 1962 to 1975, across the year at which strptime changes century.
DATES = pd.Series(pd.Timestamp("1962-01-13") + pd.to_timedelta(71 * PERSON + 400 * WAVE, unit="D"))
DAYS = (DATES - pd.Timestamp(0)).dt.days


@pytest.fixture(scope="module")
def blocks():
    rng = np.random.default_rng(0)
    values = 0.8 * rng.normal(size=(50, 11))[PERSON] + 0.6 * rng.normal(size=(200, 11))
    return [pd.DataFrame(values[:, :1] + x) for x in np.hsplit(values[:, 1:], 2)]


def times_of(blocks, time):
    return pj.ProJIVE(blocks, person=PERSON, time=time)._problem.prepared.cohort.visits.time


WRITTEN = {
    "two-digit years": lambda dates: dates.dt.strftime("%d/%m/%y"),
    "SAS": lambda dates: dates.dt.strftime("%d%b%y"),
    "eight digits": lambda dates: dates.dt.strftime("%Y%m%d").astype(int),
    "eight digits as floats": lambda dates: dates.dt.strftime("%Y%m%d").astype(float),
    "eight digits as text": lambda dates: dates.dt.strftime("%Y%m%d"),
    "day first": lambda dates: dates.dt.strftime("%d%m%Y").astype(int),
}


@pytest.mark.parametrize("form", WRITTEN)
def test_visits_and_covariates_read_dates_alike(blocks, form):
    np.testing.assert_array_equal(times_of(blocks, WRITTEN[form](DATES)), DAYS)
    design = pj.ProJIVE(blocks, covariates=WRITTEN[form](DATES))._problem.prepared.cohort.design
    np.testing.assert_allclose(design[:, 1], DAYS - DAYS.mean())


@pytest.mark.parametrize("form", ["two-digit years", "eight digits"])
def test_later_dates_are_read_as_the_fits_were_even_after_saving(blocks, form, tmp_path):
    pj.ProJIVE(blocks, **RANKS, person=PERSON, time=WRITTEN[form](DATES)).fit().save(tmp_path / "f")
    fit, later = pj.load(tmp_path / "f"), pd.Series(pd.to_datetime(["1968-03-02", "1977-01-05"]))
    written, native = (fit.forecast(x, "block1")["estimate"] for x in (WRITTEN[form](later), later))
    np.testing.assert_array_equal(written, native)


def test_other_numbers_of_eight_digits_stay_numbers(blocks):
    seconds = 2e7 + 86400.0 * DAYS.rank()
    np.testing.assert_array_equal(times_of(blocks, seconds), seconds)


@pytest.mark.parametrize("code", ["1900-01-01", "1899-12-30", "2099-12-31"])
@pytest.mark.parametrize("form", [lambda x: x, WRITTEN["eight digits"], lambda x: x.astype(str)])
def test_a_placeholder_for_a_date_is_named(blocks, code, form):
    dates = form(DATES.mask(DATES.index % 90 == 5, pd.Timestamp(code)))
    with pytest.warns(pj.DataWarning, match=f"time holds '{code}'"):
        times_of(blocks, dates)
    with pytest.warns(pj.DataWarning, match=f"holds '{code}'"):
        pj.ProJIVE(blocks, covariates=dates)


@pytest.mark.parametrize(
    ("time", "code"),
    [
        (WRITTEN["eight digits"](DATES), -999),
        (DATES.astype(str), "-999"),
        (DATES.astype(str), "n/a"),
    ],
)
def test_what_is_no_date_among_dates_is_refused_by_name(blocks, time, code):
    with pytest.raises(ValueError, match=f"{code}.* marks a missing"):
        times_of(blocks, time.mask(time.index == 5, code))


@pytest.mark.parametrize("code", [-999, -9, 99, 9999])
def test_a_code_among_numbers_is_named_in_new_rows_too(blocks, code):
    time = pd.Series(WAVE * 1.0)
    with pytest.warns(pj.DataWarning, match=f"time holds {code}, far from"):
        times_of(blocks, time.mask(time.index == 5, code))
    fit = pj.ProJIVE(blocks, joint_rank=0, individual_ranks=0, person=PERSON, time=time).fit()
    with pytest.warns(pj.DataWarning, match=f"time holds {code}, far from"):
        fit.transform([x[:1] for x in blocks], person=["new"], time=[code])


def test_real_times_that_stand_apart_are_left_in_peace(blocks):
    for planned in ([0, 7, 14, 90], [-1, 0, 1, 8]):
        np.testing.assert_array_equal(
            times_of(blocks, np.take(planned, WAVE)), np.take(planned, WAVE)
        )
    with_day_zero = DATES.mask(DATES.index == 5, pd.Timestamp("1970-01-01"))
    assert times_of(blocks, with_day_zero)[5] == 0


@pytest.mark.parametrize("time", [WAVE, WAVE + np.sin(np.arange(200)) / 5, DATES])
@pytest.mark.parametrize("centres", [1, 3])
def test_a_change_of_scanner_at_one_wave_is_named(blocks, time, centres):
    def scanners(wave_of_change):
        return 2 * (PERSON % centres) + (wave_of_change <= WAVE)

    with pytest.warns(pj.DataWarning, match="cannot be told from the trend in time"):
        pj.ProJIVE(blocks, person=PERSON, time=time, site=scanners(2))
    pj.ProJIVE(blocks, person=PERSON, time=time, site=scanners(1 + PERSON % 4))


@pytest.mark.parametrize("time", [None, WAVE, DATES])
def test_people_numbered_afresh_are_told_from_people_who_travel(blocks, time):
    site, number = np.divmod(PERSON, 10)
    with pytest.warns(pj.DataWarning, match="numbered afresh at each site"):
        pj.ProJIVE(blocks, person=number, time=time, site=site)
    pj.ProJIVE(blocks, person=PERSON, time=time, site=(PERSON + WAVE) % 4)


@pytest.mark.parametrize("recorded", [np.asarray, np.floor])
def test_age_runs_on_in_a_forecast(blocks, recorded):
    """Features fall by 0.3 a year of age, so by 1.5 in five years."""
    time = WAVE * np.linspace(0.8, 1.2, 200)
    age = np.linspace(60, 80, 50)[PERSON] + time
    covariates = pd.DataFrame({"age": recorded(age), "sex": PERSON % 2})
    aging = [x.sub(0.3 * age, axis=0) for x in blocks]
    fit = pj.ProJIVE(aging, **RANKS, person=PERSON, time=time, covariates=covariates).fit()
    ahead = fit.forecast([3, 8], "block1")["estimate"]
    assert float(ahead.diff("time").mean()) == pytest.approx(-1.5, abs=0.4)
    row = covariates[-1:].assign(age=covariates["age"].iloc[-1] + 8 - time[-1])
    by_hand = fit.predict(
        {"block2": aging[1][-1:] * np.nan}, "block1", person=[49], time=[8], covariates=row
    )
    np.testing.assert_allclose(ahead[-1, -1], by_hand["estimate"][0], atol=0.1)


def test_a_covariate_that_only_drifts_is_held_and_named(blocks):
    noise = np.random.default_rng(0).normal(size=200)

    def forecast(weight):
        model = pj.ProJIVE(
            blocks, **RANKS, person=PERSON, time=WAVE, covariates=pd.DataFrame({"weight": weight})
        )
        return model.fit().forecast(5, "block1")

    with pytest.warns(pj.DataWarning, match="holds the covariate 'weight'"):
        forecast(WAVE + noise)
    forecast(noise)
