"""Frames that pandas.read_csv gives for files as spreadsheets save them."""

import io

import numpy as np
import pandas as pd
import pytest

import pmjive as pj


def model_of(pair, text, **options):
    block = pd.read_csv(io.BytesIO(text.encode()), **{"index_col": 0} | options)
    return pj.ProJIVE(pair | {"b": block}, joint_rank=1, individual_ranks=1)


def with_hole(block):
    return block.mask(block == block.iloc[2, 1])


@pytest.mark.parametrize(
    ("write", "options", "message"),
    [
        (
            lambda b: b.to_csv(sep=";", decimal=","),
            {"sep": ";"},
            "decimal comma: read the file with decimal=','",
        ),
        (lambda b: b.to_csv(sep=";", decimal=","), {"index_col": None}, "sep=';'"),
        (lambda b: b.to_csv(sep=";"), {}, "sep=';'"),
        (lambda b: b.to_csv(sep="\t"), {"index_col": None}, r"sep='\\t'"),
        (lambda b: "Visit 1,,,,,\n" + b.to_csv(), {}, "title row"),
        (lambda b: b.to_csv().replace("\n", "\nunit,mm,mm,g,g,s\n", 1), {}, "row of units"),
        (
            lambda b: with_hole(b).to_csv(na_rep="."),
            {},
            r"'b_x2'.*at subject 's3'.*marker.*na_values=\['\.'\]",
        ),
        (lambda b: with_hole(b).to_csv(na_rep=" "), {}, "missing-value marker"),
        (lambda b: with_hole(b).to_csv(na_rep="#DIV/0!"), {}, "missing-value marker"),
        (lambda b: (b + 9).mul(1000).map("{:,.1f}".format).to_csv(), {}, "thousands=','"),
        (lambda b: b.map("{:.1%}".format).to_csv(), {}, "number with symbols"),
        (lambda b: b.to_csv().replace(",-", ",−"), {}, "'-' in front of negative"),
        (lambda b: b.assign(seen="03/04/2021").to_csv(), {}, "'seen'.*dates"),
        (lambda b: b.to_csv(), {"index_col": None}, "index_col="),
    ],
)
def test_a_misread_file_gets_its_likely_fix(pair, write, options, message):
    with pytest.raises(ValueError, match=f"(?s)Block 'b'.*{message}"):
        model_of(pair, write(pair["b"]), **options)


def test_byte_order_marks_and_blank_rows_change_nothing(pair):
    text = "\ufeff" + pair["b"].to_csv(lineterminator="\r\n") + ",,,,,\r\n" * 3
    expected = pj.ProJIVE(pair, joint_rank=1, individual_ranks=1).fit("em")
    assert model_of(pair, text).fit("em").bic == pytest.approx(expected.bic)


def test_integer_labels_survive_blank_rows_and_a_trailing_comma_is_set_aside(pair):
    pair = {name: block.set_axis(np.arange(40) + 500) for name, block in pair.items()}
    text = pair["b"].to_csv(lineterminator=",\n") + ",,,,,,\n"
    with pytest.warns(pj.DataWarning, match=r"'Unnamed: 6' \(empty\)"):
        fit = model_of(pair, text).fit("em")
    assert fit.scores["subject"].dtype == np.int64
    assert fit.n_subjects == 40
