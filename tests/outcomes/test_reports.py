"""Held-out figures against scikit-learn's and scikit-survival's, and the plots of them."""

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

import pmjive as pj
from pmjive.analysis.replication import outcome as measuring
from pmjive.data.outcomes import Outcome


@pytest.mark.parametrize("kind", ["binary", "classes"])
def test_the_figures_of_classes_are_scikit_learns(study_of, report_of, kind):
    report, y = report_of(kind), study_of(kind).data.outcome[:200]
    chance, table = report.predictions["probability"].values, report.outcome
    assert table.index.tolist() == ["all", "a", "b", "covariates"]
    assert table.loc["all", "log_loss"] == pytest.approx(metrics.log_loss(y, chance))
    area = metrics.roc_auc_score(y, chance[:, 1] if kind == "binary" else chance, multi_class="ovr")
    assert table.loc["all", "auc"] == pytest.approx(area)
    assert table.loc["covariates", "auc"] == pytest.approx(0.5, abs=0.05)
    losses = -np.log(chance[pd.get_dummies(y)])
    assert table.loc["all", "log_loss_se"] == pytest.approx(losses.std() / 200**0.5, rel=0.25)
    counts = pd.crosstab(report.fold, y)
    assert (counts.max() - counts.min() <= 1).all()
    assert f"held-out AUC is {area:.2f}" in repr(report)


@pytest.mark.slow
def test_each_fold_is_a_fit_of_its_own(study_of, report_of):
    study, report = study_of("number"), report_of("number")
    held, y = report.fold == 1, study.data.outcome[:200]
    fit = pj.ProJIVE({b: x[~held] for b, x in study.old.items()}, outcome=y).fit()
    expected = fit.predict_outcome({b: x[held] for b, x in study.old.items()})["estimate"]
    np.testing.assert_allclose(report.predictions["estimate"][held.to_numpy()], expected, atol=1e-6)
    assert report.outcome.loc["all", "r2"] == pytest.approx(
        metrics.r2_score(y, report.predictions["estimate"])
    )


def test_the_figures_of_survival_are_scikit_survivals():
    reference = pytest.importorskip("sksurv.metrics", reason="it is installed on Python 3.11 only")
    rng = np.random.default_rng(0)
    risk = rng.normal(size=200).round(1)
    values = np.c_[np.ceil(10 * rng.exponential(np.exp(-risk))), rng.random(200) < 0.7]
    tied, values = values, values + [0.5, 0] * (1 - values[:, 1:])
    y = np.rec.fromarrays([values[:, 1] > 0, values[:, 0]])
    times, ones = measuring.horizons(values), np.ones(200)
    survival = np.exp(-np.outer(np.exp(risk), times) / 12)
    expected = reference.concordance_index_censored(tied[:, 1] > 0, tied[:, 0], risk)[0]
    assert measuring.concordance(tied, risk, ones)(ones) == pytest.approx(expected)
    # Where an event ties with a censoring its weight is too large there; the next test has those.
    expected = reference.integrated_brier_score(y, y, survival, times)
    assert measuring.brier_terms(values, survival, times).mean() == pytest.approx(expected)


@pytest.mark.parametrize("dropout", [0, 0.2])
def test_the_brier_score_of_yearly_follow_up_is_that_without_censoring(dropout):
    """Events tie with censorings in every year, and with everyone's at the end of the fifth."""
    rng = np.random.default_rng(0)
    rate = np.exp(rng.normal(size=20_000)) / 8
    true = np.ceil(rng.exponential(1 / rate))
    leaves = np.minimum(rng.geometric(dropout + 1e-9, len(true)), 5)
    values = np.c_[np.minimum(true, leaves), true <= leaves]
    times = measuring.horizons(values)
    survival = np.exp(-np.outer(rate, np.floor(times)))
    errors = np.square((true[:, None] > times) - survival).mean(axis=0)
    expected = np.trapezoid(errors, times) / np.ptp(times)
    assert times.max() < 5
    assert measuring.brier_terms(values, survival, times).mean() == pytest.approx(
        expected, rel=0.02
    )


def test_a_stray_class_does_not_count_in_the_auc():
    rng = np.random.default_rng(0)
    classes = np.r_[[2] * 6, rng.integers(2, size=94)]
    chance = rng.dirichlet(np.ones(3), 100)
    outcome, values = Outcome("classes", (), (0, 1, 2)), np.c_[classes, 0 * classes]
    areas = [metrics.roc_auc_score(classes == c, chance[:, c]) for c in range(3)]
    one_person = np.maximum(np.arange(100), 5)
    for person, expected in ((np.arange(100), areas), (one_person, areas[:2])):
        auc = measuring.measures(outcome, values, {"probability": chance}, 0 * classes, person)[
            "auc"
        ]
        assert auc(np.ones(100)) == pytest.approx(np.mean(expected))


def test_survival_is_predicted_better_from_the_blocks(report_of):
    table = report_of("survival").outcome
    assert table.loc["covariates", "concordance"] == 0.5
    assert table.loc["all", "concordance"] > 0.65
    assert table.loc["all", "brier"] < 0.85 * table.loc["covariates", "brier"]


def test_visits_are_cross_validated_by_person():
    data = pj.simulate(
        60,
        [6, 6],
        joint_rank=1,
        individual_ranks=0,
        visits=2,
        sites=2,
        outcome="survival",
        random_seed=0,
    )
    model = pj.ProJIVE(data.blocks, **data.ranks, **data.design, outcome=data.outcome)
    report = pj.cross_validate(model, 2, splits=1, n_jobs=1)
    assert (report.fold.groupby(data.design["person"]).nunique() == 1).all()
    assert report.outcome.loc["all", "concordance"] > 0.6


@pytest.mark.parametrize("kind", ["number", "classes", "survival"])
def test_associate_warns_of_the_outcome_under_any_name(study_of, kind):
    study, y = study_of(kind), study_of(kind).data.outcome
    y = y.event if kind == "survival" else y
    for variable in (y, y.rename("other")):
        with pytest.warns(pj.DataWarning, match="circular"):
            pj.associate(study.fit, variable)
    assert len(pj.associate(study.fit, study.old["a"].iloc[:, :2])) == 6


@pytest.mark.slow
def test_the_plots_draw_the_held_out_predictions(study_of, report_of):
    report, y = report_of("binary"), study_of("binary").data.outcome[:200]
    curve = pj.plots.roc(report).lines[0]
    assert metrics.auc(*curve.get_data()) == pytest.approx(report.outcome.loc["all", "auc"])
    shares = pj.plots.calibration(report).lines[0].get_xydata().mean(axis=0)
    np.testing.assert_allclose(shares, [report.predictions["probability"][:, 1].mean(), y.mean()])
    assert len(pj.plots.calibration(report_of("classes")).lines) == 4
    dots = pj.plots.predicted(report_of("number")).collections[0].get_offsets()
    np.testing.assert_allclose(dots[:, 0], report_of("number").predictions["estimate"])
    lowest, _, highest, _ = (
        np.interp(4, *x.get_data())
        for x in pj.plots.survival(report_of("survival"), groups=2).lines
    )
    assert lowest > highest + 0.2
    assert (
        np.ptp(np.subtract(*pj.plots.calibration(report_of("survival")).lines[0].get_data())) < 0.3
    )
    bars = pj.plots.outcome_sources(report.fit).patches
    np.testing.assert_allclose([x.get_width() for x in bars], report.fit.outcome_sources)
    with pytest.raises(ValueError, match=r"use plots\.roc"):
        pj.plots.survival(report)
