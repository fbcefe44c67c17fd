"""person=, time= and site= as people have them, and what is said when they are wrong."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmjive as pj
from pmjive.data.reading import repeats
from tests import support


def same_fit(other, fit, rows=slice(None)):
    assert other.elbo == pytest.approx(fit.elbo, abs=0.01)
    np.testing.assert_allclose(other.scores, fit.scores[rows], atol=1e-3)


@pytest.mark.slow
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 1000), st.floats(1e-3, 1e3), st.floats(-1e3, 1e3))
def test_order_labels_and_the_unit_of_time_do_not_matter(study, study_fit, seed, unit, origin):
    rows = np.random.default_rng(seed).permutation(180)
    design = {name: x.str[::-1] for name, x in study.design.items() if name != "time"}
    blocks = {name: x.iloc[rows] for name, x in study.blocks.items()}
    fit = pj.ProJIVE(blocks, **design, time=origin + unit * study.design["time"]).fit()
    same_fit(fit, study_fit, rows)


@pytest.mark.parametrize("kind", ["dates", "text", "durations"])
def test_dates_and_durations_are_times(study, study_fit, kind):
    def converted(years):
        durations = pd.to_timedelta(365 * years, unit="D").dt.round("s")
        dates = pd.Timestamp("2020-01-01") + durations
        return {"dates": dates, "text": dates.astype(str), "durations": durations}[kind]

    fit = pj.ProJIVE(study.blocks, **study.design | {"time": converted(study.design["time"])}).fit()
    same_fit(fit, study_fit)
    ahead = fit.forecast(times := converted(pd.Series([3.0, 5.0])), "a")
    np.testing.assert_allclose(
        ahead["estimate"], study_fit.forecast([3, 5], "a")["estimate"], atol=1e-2
    )
    assert ahead["time"].to_series().tolist() == times.tolist()
    with pytest.raises(ValueError, match="and these are numbers"):
        fit.forecast([3], "a")
    assert pj.plots.trajectories(fit, "joint_1").collections
    plt.close("all")


def test_levels_of_the_index_are_named(study, study_fit):
    index = pd.MultiIndex.from_frame(pd.DataFrame(study.design))
    blocks, names = (
        {name: x.set_axis(index) for name, x in study.blocks.items()},
        {x: x for x in study.design},
    )
    same_fit(fit := pj.ProJIVE(blocks, **names).fit(), study_fit)
    some = {name: x[1::3] for name, x in blocks.items()}
    np.testing.assert_allclose(
        fit.transform(some, **names)["estimate"], fit.scores[1::3], atol=1e-8
    )


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("person", lambda x: x.mask(x == "s2"), "person is missing for 3 rows: 's2_v1'"),
        ("person", lambda x: x.mask(x == "s2", " "), "person is missing for 3 rows"),
        ("person", lambda x: x[1:], "person has no row for 1 subject: 's1_v1'"),
        ("person", lambda x: x.to_numpy()[1:], r"shape \(179,\) for 180 rows"),
        ("person", lambda x: None, "time= needs person="),
        ("person", lambda x: "id", "would name a level of a MultiIndex"),
        ("person", lambda x: x < "s3", "2 labels, too few"),
        ("time", lambda x: x.mask(x.index == "s4_v2"), "time is missing for 1 row: 's4_v2'"),
        ("time", lambda x: x.mask(x.index == "s4_v2", np.inf), "no finite time"),
        ("time", lambda x: x.index.str[-2:], "Map names of visits to their times"),
        ("time", lambda x: ["01/02/2020", "03/04/2020"] * 90, "could be either way round"),
        ("site", lambda x: x.mask(x == "site1"), "site is missing for 45 rows"),
        ("site", lambda x: pd.concat([x, x.rename("y")], axis=1), "must be one column"),
    ],
)
def test_a_wrong_design_is_refused(study, name, change, message):
    with pytest.raises(ValueError, match=message):
        pj.ProJIVE(study.blocks, **study.design | {name: change(study.design[name])})


def test_what_a_study_cannot_do_says_what_to_call(study, study_model, study_fit):
    plain = pj.ProJIVE(study.blocks, **study.ranks, noise="pooled")
    calls = {
        r"Call fit\('variational'\)": lambda: study_model.fit("em"),
        "Use latent=True": study_model.to_pymc,
        "use elbo": lambda: study_fit.log_likelihood,
        "Use log_density": study_fit.subject_log_likelihood,
        "as person= and time= and site=": lambda: study_fit.transform(study.blocks),
        "made without site=": lambda: plain.fit().transform(
            study.blocks, site=study.design["site"]
        ),
        "needs a model with person=": lambda: plain.fit().variance_by_level,
        "another person=": lambda: study_model.to_pymc(latent=True, priors=plain.fit().priors),
        "the same blocks": lambda: plain.fit(init=study_fit),
        "different times": lambda: study_fit.forecast([1, 1]),
        "level_shares must be": lambda: pj.simulate(
            9, [3, 3], **{"joint_rank": 1, "individual_ranks": 0}, visits=2, level_shares=(1, 1, 1)
        ),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(pj.DataWarning, match="every row another person"):
        pj.ProJIVE(study.blocks, person=np.arange(180))


def test_a_forgotten_person_is_noticed():
    options = {"joint_rank": 1, "individual_ranks": 1, "level_shares": (0.8, 0, 0.2)}
    data = pj.simulate(80, [40, 40], **options, visits=2, random_seed=0)
    with pytest.warns(pj.DataWarning, match="look like repeated measurements.*Give person="):
        pj.ProJIVE(data.blocks)


@pytest.mark.parametrize("kind", ["groups", "rare events", "a block that few have", "narrow"])
def test_strangers_who_look_alike_are_not_taken_for_visits(kind):
    rng = np.random.default_rng(0)
    noise, group = rng.normal(size=(200, 80)), rng.integers(8, size=200)
    values = {
        "groups": 3 * rng.normal(size=(8, 80))[group] + noise,
        "rare events": (noise > 2.3) * 1.0,
        "a block that few have": np.where(
            (group < 5)[:, None] & (np.arange(80) > 3), np.nan, noise
        ),
        "narrow": 9 * rng.normal(size=(8, 8))[group] + noise[:, :8],
    }
    assert repeats.share_with_a_twin(values[kind]) < 0.2


@pytest.mark.real_data
@pytest.mark.parametrize("folder", ["nimh_two_visits", "mars_ibs"])
def test_real_visits_are_noticed(folder):
    with pytest.warns(pj.DataWarning) as caught:
        pj.ProJIVE(support.real_blocks(folder), scale=True)
    assert any("repeated measurements" in str(x.message) for x in caught)


def test_the_plots_draw_the_fits_numbers(study, study_fit):
    ax = pj.plots.trajectories(study_fit, ("a", "a_x2"), people=["s3"], horizon=2)
    last, (visits, ahead) = study.design["time"]["s3_v3"], ax.lines[-2:]
    np.testing.assert_allclose(visits.get_ydata(), study.blocks["a"]["a_x2"][6:9])
    expected = study_fit.forecast(last + 2, "a")["estimate"].sel(person="s3", feature="a_x2")
    np.testing.assert_allclose(ahead.get_xydata()[-1], [last + 2, expected.item()])
    bars = pj.plots.variance_by_level(study_fit).patches
    np.testing.assert_allclose(
        [x.get_width() for x in bars], study_fit.variance_by_level.T.values.ravel()
    )
    dots, means = pj.plots.scores_by_site(study_fit, "joint_1").collections
    np.testing.assert_allclose(dots.get_offsets()[:, 0], study_fit.scores[:, 0])
    assert len(means.get_offsets()) == 4
    with pytest.raises(ValueError, match="people has 'nobody'"):
        pj.plots.trajectories(study_fit, "joint_1", people=["nobody"])
    plt.close("all")


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_block_of_another_family_keeps_its_own_component_with_people(family):
    planted = {"joint_rank": 1, "individual_ranks": 1, "individual_share": 0.4}
    families = {"block1": family}
    data = pj.simulate(200, [20, 15], **planted, visits=3, family=families, random_seed=0)
    fit = pj.ProJIVE(data.blocks, **data.design, family=families).fit()
    assert fit.ranks == data.ranks
    assert abs(np.corrcoef(fit.scores[:, 1], data.scores[:, 1])[0, 1]) > 0.8


def test_counts_at_new_sites_are_predicted_as_at_known_ones():
    planted = {"joint_rank": 1, "individual_ranks": 1, "joint_share": 0.5}
    families = {"block1": "poisson"}
    data = pj.simulate(400, [8, 6], **planted, sites=4, family=families, random_seed=1)
    site = data.design["site"]
    fit = pj.ProJIVE(data.blocks, site=site, family=families).fit()
    known = fit.transform(data.blocks, site=site)["estimate"]
    new = fit.transform(data.blocks, site=site + " again")["estimate"]
    assert float(abs(new - known).mean()) < 0.15


def test_a_person_with_hundreds_of_visits_gets_a_warning_before_the_work(monkeypatch):
    rng = np.random.default_rng(0)
    person = np.r_[np.zeros(500, int), np.repeat(np.arange(1, 31), 2)]
    blocks = list(rng.standard_normal((2, len(person), 10)))
    model = pj.ProJIVE(blocks, person=person, time=rng.random(len(person)))
    monkeypatch.delattr("pmjive.solvers.variational.ascent.Ascent.step")
    with pytest.raises(pj.DataWarning, match="or far longer: a person has up to 500"):
        model.fit()
