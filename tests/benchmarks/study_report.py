"""The simulation study's tables and figures, beside the paper's published means."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from tests.benchmarks.common import markdown

FACTORS = ["design", "joint_rank", "p2", "share_1", "share_2"]
QUANTITIES = {
    "joint_scores": "joint\nscores",
    "individual_scores_1": "indiv.\nscores 1",
    "individual_scores_2": "indiv.\nscores 2",
    "joint_loadings_1": "joint\nloadings 1",
    "joint_loadings_2": "joint\nloadings 2",
    "individual_loadings_1": "indiv.\nloadings 1",
    "individual_loadings_2": "indiv.\nloadings 2",
}
LIVE = {
    "pmjive": "#0072B2",
    "pmjive from the truth": "#56B4E9",
    "AJIVE": "#E69F00",
    "floor": "#999999",
}
MARKERS = {"ProJIVE": "o", "AJIVE": "s", "R.JIVE": "^", "GIPCA": "x", "D-CCA": "+"}


def published():
    table = pd.read_csv(Path(__file__).with_name("published.csv"), comment="#")
    return table.set_index([*FACTORS, "quantity"]).add_suffix(" (published)")


def distances(table):
    """One row for each replicate, method and quantity."""
    rows = [
        (*factors, method, quantity, value)
        for *factors, found in table[[*FACTORS, "distances"]].itertuples(index=False)
        for method, values in found.items()
        for quantity, value in values.items()
    ]
    return pd.DataFrame(rows, columns=[*FACTORS, "method", "quantity", "distance"])


def means(table):
    return (
        distances(table).pivot_table("distance", [*FACTORS, "quantity"], "method").join(published())
    )


def write(table, folder):
    """Save the means and the figures, and return the findings as Markdown."""
    cells, tidy = means(table), distances(table)
    cells.round(3).to_csv(folder / "study.csv")
    for (design, rank), part in tidy.groupby(["design", "joint_rank"]):
        figure = draw(part, cells)
        figure.savefig(folder / f"study-{design}-{rank}.png", dpi=72)
        plt.close(figure)

    compared = cells.dropna(subset="ProJIVE (published)")
    excess = compared["pmjive"] - compared["ProJIVE (published)"]
    joint = compared.xs("joint_scores", level="quantity")
    feng = table["design"] == "feng"
    figures = {
        "comparable cells": len(compared),
        "of those, at most 0.02 above the published ProJIVE": int((excess <= 0.02).sum()),
        "more than 0.02 below it": int((excess < -0.02).sum()),
        "largest gain": -excess.min(),
        "replicates of the factorial": int((~feng).sum()),
        "of those, within 0.01 of the truth-started likelihood, or above": int(
            (table["shortfall"][~feng] < 0.01).sum()
        ),
        "of those, converged": int(table["converged"][~feng].sum()),
        "Feng replicates": int(feng.sum()),
        "Feng replicates converged": int(table["converged"][feng].sum()),
    }
    others = compared.filter(like="(published)").drop(columns="ProJIVE (published)")
    beaten = others.lt(compared["pmjive"] - 0.02, axis=0)
    pairs = compared["pmjive"].map("{:.2f}".format) + compared["ProJIVE (published)"].map(
        " ({:.2f})".format
    )
    tables = {
        "Totals": pd.DataFrame(figures.items(), columns=["figure", "value"], dtype=object),
        "Mean over the comparable cells": compared.drop(columns="floor")
        .mean()
        .rename_axis("method")
        .reset_index(name="distance"),
        "Cells above the published ProJIVE + 0.02": compared[excess > 0.02]
        .filter(regex="pmjive|floor|ProJIVE")
        .reset_index(),
        "Joint scores where AJIVE differs from its published mean by more than 0.03": joint[
            (joint["AJIVE"] - joint["AJIVE (published)"]).abs() > 0.03
        ]
        .filter(like="AJIVE")
        .reset_index(),
        "Cells where another published method is better by more than 0.02": compared[
            beaten.any(axis=1)
        ][["pmjive", "AJIVE", *others]].reset_index(),
        "Feng design": cells.query("design == 'feng'")[list(LIVE)]
        .reset_index()
        .drop(columns=["design", "joint_rank", "share_1", "share_2"]),
        "pmjive (published ProJIVE)": pairs.unstack()
        .reindex(columns=list(QUANTITIES))
        .fillna("-")
        .reset_index(),
    }
    return "\n\n".join(f"## {title}\n\n{markdown(body)}" for title, body in tables.items())


def draw(tidy, cells):
    """Box plots of the live methods for one design and joint rank, a panel for each setting."""
    panels = list(tidy.groupby(FACTORS))
    n_rows = -(-len(panels) // 2)
    figure, grid = plt.subplots(
        n_rows,
        2,
        figsize=(14, 2.6 * n_rows + 1),
        sharex=True,
        sharey=True,
        layout="constrained",
        squeeze=False,
    )
    places = np.arange(len(QUANTITIES))
    for ax, (setting, part) in zip(grid.T.ravel(), panels, strict=False):
        for i, (method, colour) in enumerate(LIVE.items()):
            values = [
                part["distance"][(part["method"] == method) & (part["quantity"] == q)]
                for q in QUANTITIES
            ]
            ax.boxplot(
                values,
                positions=places - 0.36 + 0.13 * i,
                widths=0.1,
                patch_artist=True,
                showfliers=False,
                showcaps=False,
                boxprops={"facecolor": colour, "edgecolor": colour},
                whiskerprops={"color": colour},
                medianprops={"color": "black", "lw": 0.5},
                manage_ticks=False,
                label=method,
            )
        known = cells.sort_index().loc[setting].reindex(QUANTITIES)
        for i, (method, marker) in enumerate(MARKERS.items()):
            if (column := known[f"{method} (published)"]).notna().any():
                ax.plot(
                    places + 0.14 + 0.07 * i,
                    column,
                    marker,
                    color="black",
                    ms=4,
                    mfc="none",
                    label=column.name,
                )
        ax.set_title("p2 = {2:,}; joint shares {3} and {4}".format(*setting), fontsize=11)
        ax.set_xticks(places, QUANTITIES.values())
        ax.set_xticks(places[1:] - 0.5, minor=True)
        ax.grid(axis="x", which="minor", color="0.85")
    grid[0, 0].set_ylim(bottom=0)
    figure.supylabel("scaled chordal distance to the truth")
    figure.suptitle(f"{setting[0].capitalize()} design, joint rank {setting[1]} (synthetic data)")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    return figure
