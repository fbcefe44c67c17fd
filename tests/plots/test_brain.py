"""A region lights up where it lies, however its name is spelt."""

import struct
import sys

import numpy as np
import pandas as pd
import pytest

import pmjive as pj
from pmjive.anatomy import atlases
from pmjive.anatomy.regions import Matcher

nibabel = pytest.importorskip("nibabel")


def fit_to(names, method="em"):
    """The first feature loads on the joint component, and the others hardly."""
    rng = np.random.default_rng(0)
    score = rng.standard_normal((300, 1))
    brain = 3 * score * (np.arange(len(names)) == 0) + rng.standard_normal((300, len(names)))
    blocks = {
        "brain": pd.DataFrame(brain, columns=names),
        "other": score + rng.normal(size=(300, 5)),
    }
    return pj.ProJIVE(blocks, joint_rank=1, individual_ranks=0).fit(method)


def red_places(axes):
    """For each axes with strongly red pixels, their centre as fractions of its width and height."""
    figure = axes[0].figure
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1].astype(int)
    rows, columns = np.nonzero(pixels[..., 0] - pixels[..., 1] > 60)
    found = {}
    for ax in axes:
        places = ax.transAxes.inverted().transform(np.column_stack([columns, rows]))
        if len(inside := places[((places > 0) & (places < 1)).all(axis=1)]) > 100:
            found[ax.get_title()] = inside.mean(axis=0)
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "view", "place"),
    [
        ("lh_parstriangularis_thickness", "left lateral", (0.2, 0.4)),  # the front is on the left
        ("ctx-rh-parstriangularis", "right lateral", (0.8, 0.4)),
        ("L_precuneus_thickavg", "left medial", (0.25, 0.7)),
        ("Right-Hippocampus", "right subcortex", (0.3, 0.3)),
    ],
)
def test_one_region_lights_up_in_its_place(name, view, place):
    axes = pj.plots.brain(fit_to([name, "lh_insula", "rh_cuneus"]), "joint_1", "brain")
    found = red_places(axes)
    assert list(found) == [view]
    np.testing.assert_allclose(found[view], place, atol=0.15)


@pytest.mark.parametrize(
    ("name", "region"),
    [
        ("lh_bankssts_thickness", (0, "bankssts")),
        ("CTX_RH_BANKSSTS_SUVR", (1, "bankssts")),
        ("Cortical Thickness Average of LeftCaudalMiddleFrontal", (0, "caudalmiddlefrontal")),
        ("R_entorhil_surfavg", (1, "entorhinal")),
        ("rh.precuneus", (1, "precuneus")),
        ("Lhippo", (0, "hippocampus")),
        ("Right-Thalamus", (1, "thalamusproper")),
        ("Left-Accumbens-area", (0, "accumbensarea")),
        ("wm-lh-insula", None),
        ("insula", None),
        ("Volume of grey matter in Precentral Gyrus (left)", (0, "precentral")),
        ("lh_S_precentral_thickness", None),
        ("Left superior temporal sulcus", None),
        ("Mean FA in cingulum hippocampus on FA skeleton (left)", None),
        ("lh_caud_ant_cingulate", None),
        ("Left-Hippocampus-tail", None),
        ("lh_insula_2", None),
        ("lh_MeanThickness_thickness", None),
        ("Left-Lateral-Ventricle", None),
    ],
)
def test_spellings(name, region):
    assert matched([name]) == [region]


def matched(names):
    sides = zip(atlases.cortex(None, None), atlases.subcortex(), strict=True)
    return Matcher([[*x.names, *deep] for x, deep in sides])(names)


def test_an_unfamiliar_word_is_a_measure_if_several_regions_have_it_and_it_is_no_anatomy():
    assert matched(["lh_insula_myelin", "rh_cuneus_myelin"]) == [(0, "insula"), (1, "cuneus")]
    for names in (
        ["lh_pal_xyz", "rh_pal_xyz"],
        ["lh_precentral_sulcus", "lh_postcentral_sulcus"],
        ["lh_precuneus_to_insula", "lh_precentral_to_insula"],
    ):
        assert matched(names) == [None, None]


@pytest.mark.parametrize("atlas", ["G_and_S_subcentral", "G&S_subcentral"])
def test_destrieux_names_match_in_every_spelling(atlas):
    names = [f"lh_G{x}S_subcentral_area" for x in ("&", "_and_", ".")]
    assert Matcher([[atlas, "S_subcentral"], []])(names) == [(0, atlas)] * 3


def test_an_annot_table_may_skip_numbers_and_be_in_any_order(tmp_path):
    def packed(*items):
        return b"".join(
            struct.pack(">i", x) if isinstance(x, int) else packed(len(x) + 1) + x + b"\0"
            for x in items
        )

    vertices = packed(4, 0, 80, 1, 40, 2, 0, 3, 80)
    table = packed(1, -2, 8, b"source", 2, 7, b"back", 80, 0, 0, 0, 2, b"front", 40, 0, 0, 0)
    (path := tmp_path / "lh.annot").write_bytes(vertices + table)
    labels, names = atlases._labels(path)
    assert [names[x] for x in labels] == ["back", "front", "", "back"]
    path.write_bytes(vertices + table[:-9])
    with pytest.raises(ValueError, match="truncated"):
        atlases._labels(path)


def test_a_gifti_table_may_list_both_hemispheres_and_unnamed_labels(tmp_path):
    paths = [tmp_path / f"{side}.label.gii" for side in "LR"]
    for side, (path, mesh) in enumerate(zip(paths, atlases.cortex(None, None), strict=True)):
        labels = (mesh.points[:, 2] > 0).astype(np.int32) * (side + 1)
        image = nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(labels, "label")])
        for key, name in enumerate(["", "L_V1_ROI", "R_V1_ROI"]):
            image.labeltable.labels.append(nibabel.gifti.GiftiLabel(key))
            image.labeltable.labels[-1].label = name
        nibabel.save(image, path)
    axes = pj.plots.brain(fit_to(["R_V1_ROI", "L_V1_ROI"]), "joint_1", "brain", atlas=paths)
    assert set(red_places(axes)) == {"right lateral", "right medial"}


def test_names_that_do_not_match_or_clash_are_reported():
    fit = fit_to(["ST13TA", "lh_insula_area", "lh_insula_volume", "eTIV"], "variational")
    with pytest.raises(ValueError, match="'lh_insula_area', 'lh_insula_volume' are all of one"):
        pj.plots.brain(fit, "joint_1", "brain")
    options = {"features": ["ST13TA", "lh_insula_area", "eTIV"], "mapping": {"ST13TA": "lh_cuneus"}}
    with pytest.warns(pj.DataWarning, match="1 feature, 'eTIV'"):
        axes = pj.plots.brain(fit, "joint_1", "brain", **options)
    assert "muted" in axes[0].figure.axes[-1].get_ylabel()


@pytest.mark.parametrize("suffix", ["annot", "label.gii"])
def test_an_atlas_of_ones_own(suffix, tmp_path):
    paths = [tmp_path / f"{side}.halves.{suffix}" for side in ("lh", "rh")]
    for path, mesh in zip(paths, atlases.cortex(None, None), strict=True):
        labels = (mesh.points[:, 2] > 0).astype(np.int32)
        if suffix == "annot":
            colours = np.array([[9, 9, 9, 0], [99, 9, 9, 0]])
            nibabel.freesurfer.write_annot(path, labels, colours, ["lower", "upper"])
            continue
        image = nibabel.GiftiImage(darrays=[nibabel.gifti.GiftiDataArray(labels, "label")])
        for key, name in enumerate(["lower", "upper"]):
            image.labeltable.labels.append(nibabel.gifti.GiftiLabel(key))
            image.labeltable.labels[-1].label = name
        nibabel.save(image, path)
    fit = fit_to(["rh_upper", "rh_lower", "lh_upper"])
    found = red_places(pj.plots.brain(fit, "joint_1", "brain", atlas=paths))
    assert set(found) == {"right lateral", "right medial"}
    assert found["right lateral"][1] > 0.65


def test_without_the_extra_the_error_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "nilearn", None)
    with pytest.raises(ImportError, match=r"pmjive\[brain\]"):
        pj.plots.brain(fit_to(["lh_insula", "rh_insula"]), "joint_1", "brain")
