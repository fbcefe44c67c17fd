import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_hex

import pmjive as pj
from pmjive import plots


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # a layout that collapses warns, and so fails
    plt.close("all")


def of_type(ax, kind):
    return [each for each in ax.collections if isinstance(each, kind)]


def row_labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.fixture(scope="module")
def selection(truth):
    return pj.select_ranks(truth.blocks, method="bic", max_rank=8)


@pytest.mark.slow
def test_variance_bars_are_the_shares_in_each_groups_own_colour(fit):
    given = plt.subplots()[1]
    assert plots.variance_explained(fit, ax=given) is given
    widths = np.array([[bar.get_width() for bar in bars] for bars in given.containers]).T
    np.testing.assert_allclose(widths[:, :-1], fit.variance_explained)
    np.testing.assert_allclose(widths.sum(axis=1), 1)
    colours = [to_hex(bars[0].get_facecolor()) for bars in given.containers]
    assert len(set(colours)) == 6
    for component, colour in zip(fit.scores["component"].values, colours, strict=False):
        assert to_hex(plots.top_loadings(fit, component).patches[0].get_facecolor()) == colour


def test_top_loadings_are_the_tables(fit):
    ax, table = plots.top_loadings(fit, "a+b_1", n=3), pj.top_loadings(fit, "a+b_1", n=3)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], table["scaled"])
    assert row_labels(ax) == ["a", *table["feature"][:3], "b", *table["feature"][3:]]


def test_the_heat_map_shows_correlations_with_the_scores(fit):
    ax, loadings = plots.loadings_heatmap(fit, "c"), fit.loadings["c"]
    spread = np.sqrt((loadings**2).sum("component") + fit.noise_variance["c"])
    np.testing.assert_allclose(ax.images[0].get_array(), loadings / spread)
    assert row_labels(ax) == list(loadings["feature"].values)
    assert len(plots.loadings_heatmap(fit).images) == 3


def test_the_decompositions_panels_add_up(fit):
    axes = plots.decomposition(fit, "a")
    data, *parts = (ax.images[0].get_array() for ax in axes)
    assert len(parts) == 4
    np.testing.assert_allclose(sum(parts), data, atol=1e-12)
    assert len({ax.images[0].get_clim() for ax in axes}) == 1
    with pytest.raises(ValueError, match="needs 4 axes"):
        plots.decomposition(fit, "c", axes=axes)


def test_scores_are_drawn_by_label(fit):
    subjects = fit.scores.indexes["subject"]
    groups = pd.Series(["x"] * 50 + ["y"] * 90, subjects[:140], name="arm")[::-1]
    unknown, first, _ = of_type(plots.scores(fit, "joint_1", "c_1", color=groups), PathCollection)
    np.testing.assert_allclose(first.get_offsets(), fit.scores[:50, [0, 6]])
    assert len(unknown.get_offsets()) == 10

    ax = plots.scores_by_group(fit, "joint_2", groups)
    assert row_labels(ax) == ["x (50)", "y (90)"]
    assert len(of_type(ax, PolyCollection)) == 2
    np.testing.assert_allclose(
        of_type(ax, PathCollection)[1].get_offsets()[:, 0], fit.scores[50:140, 1]
    )
    assert ax.patches[0].get_x() == pytest.approx(np.percentile(fit.scores[:50, 1], 25))


def test_the_regression_line_lies_in_its_band(fit, truth):
    variable = truth.blocks["a"]["a_x1"]
    ax = plots.scores_against(fit, "joint_1", variable[::-1])
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, np.polyval(np.polyfit(fit.scores[:, 0], variable, 1), x))
    assert of_type(ax, PolyCollection)[0].get_paths()[0].contains_point((x[25], y[25]))
    assert plots.scores(fit, "a_1", "b_1", color=variable).figure.axes[1].get_ylabel() == "a_x1"


def test_a_posterior_adds_intervals(posterior):
    intervals, first = posterior.intervals(), posterior.scores[0, 0, :, 0].to_series()
    for ax in (
        plots.scores(posterior, "joint_1", "joint_2"),
        plots.scores_against(posterior, "joint_1", first),
    ):
        ends = np.array(of_type(ax, LineCollection)[0].get_segments())[:, :, 0]
        np.testing.assert_allclose(ends.T, intervals.scores[:, :, 0])
    assert (
        len(of_type(plots.top_loadings(posterior, "joint_1"), LineCollection)[0].get_segments())
        == 13
    )
    line = plots.variance_explained(posterior).lines[0]
    np.testing.assert_allclose(line.get_xdata(), intervals.group_variance_explained[:, 0, 0])
    unsure = intervals.loadings["a"].prod("bound") <= 0
    np.testing.assert_array_equal(
        plots.loadings_heatmap(posterior, "a").images[0].get_array() == 0, unsure
    )


def test_availability_shows_each_subjects_share(holey_fit, holey):
    ax = plots.availability(holey_fit)
    assert row_labels(ax)[1] == f"b ({len(holey.blocks['b'])})"
    np.testing.assert_allclose(
        np.sort(ax.images[1].get_array()[0]), np.sort(holey_fit.availability[:, 1])
    )


def test_convergence_has_a_line_for_every_start(fit):
    ax = plots.convergence(fit)
    assert len(ax.lines) == fit.starts.sizes["start"]
    winner = max(ax.lines, key=lambda line: line.get_linewidth())
    assert winner.get_ydata()[0] == pytest.approx(fit.log_likelihood - fit.trace[0].item())


def test_scree_and_rank_evidence(selection):
    ax = plots.scree(selection)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), selection.scree.loc["a", "share"])
    assert len(ax.lines[1].get_ydata()) == selection.totals.loc["a", "chosen"]
    bic = selection.evidence["bic"][:12]
    np.testing.assert_allclose(
        [x.get_width() for x in plots.rank_evidence(selection).patches], bic - bic[0]
    )
    points, wedin, _ = plots.rank_evidence(selection, tests=True).lines
    np.testing.assert_allclose(points.get_ydata(), selection.joint_tests["squared_singular_value"])
    assert wedin.get_ydata()[0] == selection.joint_tests["wedin_bound"][1]


def test_the_check_marks_its_misfits(truth):
    fit = pj.ProJIVE(truth.blocks, joint_rank=1, individual_ranks=1).fit("em")
    check = fit.predictive_check(replicates=40)
    marked = [to_hex(line.get_color()) == "#d55e00" for line in plots.predictive_check(check).lines]
    assert any(marked)
    assert marked == sorted(check.table["flagged"], reverse=True)  # the misfits come first


@pytest.mark.slow
def test_five_blocks_many_features_long_names_and_dollars_stay_legible():
    sizes = {r"$\oops$ cost": 8, "x" * 200: 10_000, "_c": 8, "d": 8, "e": 8}
    data = pj.simulate(40, sizes, joint_rank=1, individual_ranks=1, random_seed=0)
    fit = pj.ProJIVE(data.blocks, **data.ranks).fit("em")
    price = pd.Series([r"$\a$", r"$\b$"] * 20, data.scores["subject"].values, name=r"$\c$")
    for ax in (
        plots.variance_explained(fit),
        plots.availability(fit),
        plots.loadings_heatmap(fit),
        plots.top_loadings(fit, "joint_1"),
        plots.scores_by_group(fit, r"$\oops$ cost_1", price),
    ):
        ax.figure.canvas.draw()  # as mathematics, these labels would raise
        boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
        assert min(box.x0 for box in boxes) >= 0
        assert ax.get_position().width > 0.25
    assert plots.decomposition(fit, "x" * 200)[0].images[0].get_array().shape == (40, 1500)
    with pytest.raises(ValueError, match="at most 100 can be read"):
        plots.top_loadings(fit, "joint_1", percentile=90)
