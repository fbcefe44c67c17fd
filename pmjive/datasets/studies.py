"""The studies' files as tidy blocks and covariates."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pmjive.datasets import sources
from pmjive.datasets.cache import fetch
from pmjive.support.display import Displayed, Summary
from pmjive.support.messages import listing

_STRUCTURES = "Thalamus-Proper Caudate Putamen Pallidum Hippocampus Amygdala Accumbens-area"
_SUBCORTICAL = [f"{side}-{x}" for side in ("Left", "Right") for x in _STRUCTURES.split()]


@dataclass(frozen=True, eq=False, repr=False)
class Study(Displayed):
    """A real data set, ready for `ProJIVE`.

    Attributes
    ----------
    name : str
    blocks : dict of DataFrame
        Subjects in rows; a subject who lacks a block has no row in it.
    covariates : DataFrame
        What else is known of each subject: some columns to adjust for, others to explain.
    citation : str
        Whom to credit, and the licence.
    """

    name: str
    blocks: dict[str, pd.DataFrame]
    covariates: pd.DataFrame
    citation: str

    def _summary(self) -> Summary:
        table = [["block", "subjects", "features", "missing cells"]]
        for name, block in self.blocks.items():
            table.append([name, *map(str, block.shape), f"{block.isna().to_numpy().mean():.1%}"])
        facts = [f"covariates: {listing(self.covariates)}"]
        return Summary(self.name, facts, table, [self.citation])


def aomic_piop2() -> Study:
    """Brain structure and behaviour of 226 young adults (Amsterdam Open MRI Collection).

    The blocks are cortical `thickness` (mm) and `area` (mm²) in the 68 Desikan-Killiany regions,
    the volumes of 14 `subcortical` structures (mm³), and `behaviour`: Raven's matrices and the
    five NEO personality scales. The covariate `etiv` is the estimated intracranial volume.
    """
    files = fetch(sources.AOMIC_PIOP2)

    def cortex(measure: str) -> pd.DataFrame:
        pattern = "data-cortical_type-aparc_measure-{}_hemi-{}.tsv"
        both = pd.concat([_read(files[pattern.format(measure, x)]) for x in ("lh", "rh")], axis=1)
        regions = both.filter(regex=f"^[lr]h_[a-z]+_{measure}$")  # the totals have capitals
        return regions.rename(columns=lambda name: name.removesuffix(f"_{measure}"))

    people = _read(files["participants.tsv"])
    volumes = _read(files["data-subcortical_type-aseg_measure-volume_hemi-both.tsv"])
    blocks = {
        "thickness": cortex("thickness"),
        "area": cortex("area"),
        "subcortical": volumes[_SUBCORTICAL],
        "behaviour": people.filter(regex="^(raven|NEO)_").astype(float),
    }
    covariates = people[["age", "sex", "BMI", "handedness", "education_category"]]
    return Study(
        "AOMIC PIOP2",
        blocks,
        covariates.assign(etiv=volumes["EstimatedTotalIntraCranialVol"]),
        "Snoek et al. (2021), The Amsterdam Open MRI Collection, Scientific Data 8, 85. Data: "
        "doi:10.18112/openneuro.ds002790.v2.0.0, licence CC0.",
    )


def cll() -> Study:
    """Drug responses and mutations of 200 patients with chronic lymphocytic leukaemia.

    `drugs` is cell viability under 62 drugs at five concentrations, capped at 1.1: give it that as
    its upper limit. `mutations` is 0 or 1, with IGHV status and trisomy 12 among its columns: give
    it ``family="bernoulli"``. The covariate `years_to_treatment` is censored where `treated` is
    False.
    """
    files = fetch(sources.CLL)
    blocks = {
        name: _read(files[f"cll_{name}.csv"]).T.sort_index().astype(float).dropna(how="all")
        for name in ("drugs", "mutations")
    }
    blocks = {name: x.rename_axis(index="id", columns=None) for name, x in blocks.items()}
    names = {
        "Gender": "sex",
        "Age4Main": "age",
        "T5": "years_to_treatment",
        "treatedAfter": "treated",
    }
    patients = blocks["mutations"].index.union(blocks["drugs"].index)
    covariates = _read(files["cll_metadata.csv"]).reindex(patients)[list(names)]
    return Study(
        "Chronic lymphocytic leukaemia",
        blocks,
        covariates.rename(columns=names),
        "Dietrich et al. (2018), Journal of Clinical Investigation 128, 427; as prepared for MOFA "
        "by Argelaguet et al. (2018), Molecular Systems Biology 14, e8124. Licence: LGPL-3.",
    )


def pbcseq() -> Study:
    """1,945 visits of 312 patients with primary biliary cholangitis, in a Mayo Clinic trial.

    `labs` are seven blood values, skewed to the right, and `signs` five clinical ones, which are
    binary or ordinal. The covariates have each visit's `person` and `time`, in days since entry.
    `surv_time` is the days from entry to the end of follow-up, and `event` is 1 for a death;
    `status` is 1 for a transplant. `age` is at entry.
    """
    table = _read(fetch(sources.PBCSEQ)["pbcseq.csv"])
    table.index = pd.Index(table["id"].astype(str) + "_" + table["day"].astype(str), name="id")
    blocks = {
        "labs": table[["bili", "chol", "albumin", "alk.phos", "ast", "platelet", "protime"]],
        "signs": table[["ascites", "hepato", "spiders", "edema", "stage"]],
    }
    names = {"id": "person", "day": "time", "futime": "surv_time", "trt": "treatment"}
    table = table.rename(columns=names).assign(event=(table["status"] == 2).astype(int))
    return Study(
        "Primary biliary cholangitis",
        {name: block.astype(float) for name, block in blocks.items()},
        table[["person", "time", "surv_time", "status", "event", "treatment", "age", "sex"]],
        "Murtaugh et al. (1994), Hepatology 20, 126; from the R package survival. Licence: LGPL-2 "
        "or later.",
    )


def fcon1000() -> Study:
    """Brain structure of 1,078 people at 23 sites (1000 Functional Connectomes Project).

    The blocks are cortical thickness (mm) in the 74 Destrieux regions, as `thickness_left` and
    `thickness_right`, and the volumes of 14 `subcortical` structures (mm³). Two thicknesses are 0,
    and best treated as missing. The covariate `icv` is the estimated intracranial volume.
    """
    table = _read(fetch(sources.FCON1000)["fcon1000.csv"])
    blocks = {
        f"thickness_{side}": table.filter(regex=f"^{side[0]}h_(?!Mean).*_thickness$")
        for side in ("left", "right")
    }
    return Study(
        "1000 Functional Connectomes Project",
        blocks | {"subcortical": table[_SUBCORTICAL]},
        table[["site", "age", "sex"]].assign(icv=table["EstimatedTotalIntraCranialVol"]),
        "Biswal et al. (2010), PNAS 107, 4734; as prepared for PCNtoolkit-demo. Licence: GPL-3.",
    )


def _read(path: Path) -> pd.DataFrame:
    separator = "\t" if path.suffix == ".tsv" else ","
    return pd.read_csv(path, sep=separator, index_col=0).rename_axis("id")
