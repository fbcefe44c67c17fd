"""What an outcome's predictions say, from which data, and where the signal is said to lie."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import pmjive as pj
from pmjive.analysis.replication.outcome import kaplan_meier
from pmjive.simulation.outcomes import KINDS
from tests.benchmarks import outcomes

RANKS = {"joint_rank": 1, "individual_ranks": 1}


@pytest.mark.parametrize("blocks", ["ab", "a"])
@pytest.mark.parametrize("kind", KINDS)
def test_predictions_are_calibrated_from_any_blocks(study_of, kind, blocks):
    """Their level is the fitted sample's, and their spread right by thirds of the new subjects."""
    study, y = study_of(kind), study_of(kind).data.outcome
    found = study.fit.predict_outcome(
        {b: study.new[b] for b in blocks}, [4] if kind == "survival" else None
    )
    if kind == "number":
        assert np.mean(
            abs(found["estimate"] - y[200:].to_numpy()) < 1.645 * found["sd"]
        ) == pytest.approx(0.9, abs=0.04)
        assert np.corrcoef(found["estimate"], y[200:])[0, 1] > 0.55
        return
    chance = found["survival" if kind == "survival" else "probability"][:, -1]
    thirds = np.array_split(np.argsort(chance.values), 3)
    if kind == "survival":
        seen = [
            kaplan_meier(y.time.to_numpy()[200 + x], y.event.to_numpy()[200 + x] * 1.0)(4)
            for x in thirds
        ]
        assert np.corrcoef(found["risk"], chance)[0, 1] < -0.9
        fitted = kaplan_meier(y.time.to_numpy()[:200], y.event.to_numpy()[:200] * 1.0)(4)
    else:
        seen = [np.mean(y.iloc[200 + x] == chance["level"].item()) for x in thirds]
        np.testing.assert_allclose(found["probability"].sum("level"), 1)
        fitted = np.mean(y[:200] == chance["level"].item())
    assert chance.mean() == pytest.approx(fitted, abs=0.05)
    gaps = np.subtract([chance[x].mean() for x in thirds], seen)
    np.testing.assert_allclose(gaps - gaps.mean(), 0, atol=0.07)
    assert seen[2] - seen[0] > 0.3


def test_less_data_gives_wider_intervals_and_no_data_the_prior(study_of):
    study = study_of("number")
    cases = study.new, {"a": study.new["a"]}, {"a": study.new["a"] * np.nan}
    both, one, none = (study.fit.predict_outcome(x) for x in cases)
    assert both["sd"].mean() < one["sd"].mean() < none["sd"].mean()
    np.testing.assert_allclose(none["sd"], study.data.outcome[:200].std(), rtol=0.05)
    np.testing.assert_allclose(none["estimate"], study.data.outcome[:200].mean(), atol=0.02)


def test_the_outcome_enters_neither_the_scores_nor_a_subjects_own_prediction(study_of):
    study = study_of("binary")
    xr.testing.assert_allclose(study.fit.scores, pj.ProJIVE(study.old).fit().scores)
    strangers = {b: x.set_axis("new " + x.index) for b, x in study.old.items()}
    np.testing.assert_allclose(
        *(study.fit.predict_outcome(x)["probability"] for x in (study.old, strangers))
    )


@pytest.mark.parametrize("source", ["joint", "block2", "features"])
@pytest.mark.parametrize("kind", ["number", "survival"])
def test_the_source_is_named(kind, source):
    fit = outcomes.synthetic(kind, 300, 2, 0, outcome_source=source)[0]
    assert fit.outcome_sources["group"].values.tolist() == [
        "joint",
        "block1",
        "block2",
        "features",
        "covariates",
    ]
    assert fit.outcome_sources.sum() == pytest.approx(1)
    assert fit.outcome_sources.sel(group=source) > 0.8


def test_covariates_enter_and_subjects_without_an_outcome_inform_the_components(study_of):
    study = study_of("number")
    age = pd.Series(
        np.random.default_rng(1).normal(50, 10, 1700), study.data.outcome.index, name="age"
    )
    y = (study.data.outcome + 0.3 * age)[:100]
    fit = pj.ProJIVE(study.old, covariates=age, outcome=y).fit()
    assert fit.n_subjects == 200
    assert fit.outcome_sources.sel(group="covariates") > 0.8
    older, now = (fit.predict_outcome(study.new, covariates=age + x)["estimate"] for x in (10, 0))
    assert (older - now).mean() == pytest.approx(3, abs=0.4)
    assert "known for 100 rows" in " ".join(repr(fit).split())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "classes"])
def test_wide_noise_predicts_no_worse_than_the_mean(kind):
    rng, losses = np.random.default_rng(0), []
    data = pj.simulate(460, [300, 200], joint_rank=3, individual_ranks=3, random_seed=0)
    for _ in range(5):
        y = pd.Series(
            rng.normal(size=460) if kind == "number" else rng.choice(list("abc"), 460),
            data.blocks["block1"].index,
        )
        fit = pj.ProJIVE({b: x[:60] for b, x in data.blocks.items()}, outcome=y).fit()
        found, none = (
            fit.predict_outcome({"block1": data.blocks["block1"][60:] * x}) for x in (1, np.nan)
        )
        if kind == "number":
            losses.append([np.mean((x["estimate"].values - y[60:]) ** 2) for x in (found, none)])
        else:
            losses.append(
                [
                    -np.log(x["probability"].values[pd.get_dummies(y[60:])]).mean()
                    for x in (found, none)
                ]
            )
    assert np.divide(*np.mean(losses, axis=0)) < 1.02


@pytest.mark.slow
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 1000), exponent=st.integers(-6, 6))
def test_order_units_and_labels_do_not_matter(study_of, seed, exponent):
    order, unit = np.random.default_rng(seed).permutation(200), 10.0**exponent
    changes = {
        "number": (lambda y: (y + 3) * unit, lambda x: x["estimate"] / unit - 3, "estimate"),
        "classes": (
            lambda y: y.map({"A": "z", "B": "y", "C": "x"}),
            lambda x: x["probability"][:, ::-1],
            "probability",
        ),
        "survival": (lambda y: pj.Survival(y.time * unit, y.event), lambda x: x["risk"], "risk"),
    }
    for kind, (changed, back, name) in changes.items():
        study = study_of(kind)
        fit = pj.ProJIVE(
            {b: x.iloc[order] for b, x in study.old.items()}, outcome=changed(study.data.outcome)
        ).fit()
        np.testing.assert_allclose(
            back(fit.predict_outcome(study.new)),
            study.fit.predict_outcome(study.new)[name],
            atol=1e-3,
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_saving_and_rotating_change_no_prediction(study_of, kind, tmp_path):
    study, times = study_of(kind), [1, 5] if kind == "survival" else None
    study.fit.save(tmp_path / "bare.nc", include_subjects=False)
    assert "outcome" not in xr.load_dataset(tmp_path / "bare.nc")
    loaded = pickle.loads(pickle.dumps(study.fit))
    assert repr(loaded) == repr(study.fit)
    for other in (loaded, pj.load(tmp_path / "bare.nc"), loaded.rotate("varimax")):
        xr.testing.assert_allclose(
            *(x.predict_outcome({"b": study.new["b"]}, times) for x in (other, study.fit))
        )
        xr.testing.assert_allclose(other.outcome_sources, study.fit.outcome_sources)


def test_the_pattern_is_the_features_covariance_with_the_prediction(study_of):
    study = study_of("number")
    eta = study.fit.predict_outcome(study.old)["estimate"].to_pandas()
    table = pj.top_loadings(study.fit, "outcome", n=12).query("block == 'a'").set_index("feature")
    expected = study.old["a"].apply(lambda x: x.cov(eta, ddof=0)) / eta.std(ddof=0)
    np.testing.assert_allclose(table["loading"], expected[table.index], atol=0.01)
    assert len(pj.plots.top_loadings(study.fit, "outcome", n=3).patches) == 6
    first, last = (pj.top_loadings(study_of("classes").fit, f"outcome[{x}]", n=1) for x in "AC")
    assert first["loading"][0] * last["loading"][0] < 0


@pytest.fixture(scope="module")
def followed():
    data = pj.simulate(
        150,
        {"a": 6, "b": 6},
        **RANKS,
        visits=3,
        outcome="survival",
        outcome_share=0.7,
        random_seed=0,
    )
    old, new = (
        {b: x[rows] for b, x in data.blocks.items()} for rows in (slice(300), slice(300, None))
    )
    return data, new, pj.ProJIVE(old, **data.design, outcome=data.outcome).fit()


def test_a_new_visit_updates_the_risk_and_no_later_one_is_used(followed):
    data, new, fit = followed
    every = fit.predict_outcome(new, [0.4, 6], **data.design)
    for number in (1, 2):
        early = {b: x[np.arange(150) % 3 < number] for b, x in new.items()}
        found = fit.predict_outcome(early, [0.4, 6], **data.design)
        xr.testing.assert_allclose(found, every.sel(subject=found["subject"]))
    alone = fit.predict_outcome({b: x[2::3] for b, x in new.items()}, **data.design)
    truth = data.scores[300:, 0].values.reshape(-1, 3).mean(axis=1)
    assert (
        np.corrcoef(every["risk"][2::3], truth)[0, 1]
        > np.corrcoef(alone["risk"], truth)[0, 1] + 0.02
    )
    np.testing.assert_allclose(every["survival"][1::3, 0], 1)  # they were seen alive after that
    assert (every["survival"][::3, 0] < 1).all()
    first = {b: x[:1] for b, x in data.blocks.items()}  # of a fitted person, who has later visits
    stranger = data.design | {"person": ["someone else"]}
    xr.testing.assert_allclose(*(fit.predict_outcome(first, **x) for x in (data.design, stranger)))


@pytest.mark.slow
def test_an_outcome_belongs_to_the_person_or_to_the_visit(followed):
    data, new, _ = followed
    old, person = {b: x[:300] for b, x in data.blocks.items()}, data.design["person"]
    score = data.scores[:, 0].to_pandas()
    by_person = score.groupby(person).mean() > 0
    fits = [
        pj.ProJIVE(old, **data.design, outcome=y).fit()
        for y in (by_person, person.map(by_person), score)
    ]
    xr.testing.assert_allclose(*(x.predict_outcome(new, **data.design) for x in fits[:2]))
    assert fits[0]._state.outcome.power == pytest.approx(1 / 3)
    assert 1 / 3 < fits[2]._state.outcome.power < 1
    assert (
        np.corrcoef(fits[2].predict_outcome(new, **data.design)["estimate"], score[300:])[0, 1]
        > 0.8
    )
    assert (
        pj.ProJIVE(old, **data.design, outcome=by_person)
        .to_pymc(latent=True, priors=fits[0].priors)
        .potentials
    )
