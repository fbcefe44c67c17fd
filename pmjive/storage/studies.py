"""A study's people, times and sites, under the file's names."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.preprocessing.trends import Trend
from pmjive.data.reading.tables import plain_index
from pmjive.data.subjects.visits import Visits
from pmjive.estimates.state import State
from pmjive.model.names import SUBJECT
from pmjive.storage import label_codec as codec

Parts = dict[str, Any]

#: For each name in the file: its dimensions, and the field of the study that it holds.
_STUDY = {
    "follow_up": (["follow_up_figure"], "follow_up"),
    "constant_within_people": (["input_feature"], "constant"),
}
_TRENDS = ("trend", "course")
_ROWS = {"row_person": "person", "row_time": "time", "row_start": "start", "row_site": "site"}


def pack(variables: Parts, metadata: Parts, state: State) -> None:
    study = state.preprocessing.study
    if study is None:
        return
    metadata["study"] = {
        "repeated": study.repeated,
        "time_format": study.time_format,
        "first_year": study.first_year,
        "baseline": study.baseline,
        "sites": codec.encode(tuple(study.sites)),
        "site_sizes": state.site_sizes,
        "block_people": state.block_people,
    }
    variables.update({name: (dims, getattr(study, x)) for name, (dims, x) in _STUDY.items()})
    for name in _TRENDS:
        knots, contrasts = getattr(study, name)
        variables[f"{name}_knots"] = f"{name}_knot", knots
        variables[f"{name}_contrasts"] = (f"{name}_knot", f"{name}_term"), contrasts
    if "design" in variables:
        visits = state.need_cohort("save").need_visits()
        variables.update({name: (SUBJECT, getattr(visits, x)) for name, x in _ROWS.items()})
        variables["person"] = codec.to_variable("person", visits.people)
        metadata["study"]["person_name"] = codec.encode(visits.people.name)


def unpack(state: State, dataset: xr.Dataset, metadata: Parts) -> State:
    plain = metadata.get("study")
    if plain is None:
        return state
    sites = plain_index(codec.decode(plain["sites"]))
    cohort = state.cohort
    arrays = {field: dataset[name].values for name, (_, field) in _STUDY.items()}
    trend, course = (
        Trend(dataset[f"{x}_knots"].values, dataset[f"{x}_contrasts"].values) for x in _TRENDS
    )
    study = StudyDesign(
        plain["repeated"],
        plain["time_format"],
        sites,
        trend,
        course,
        **arrays,
        first_year=plain.get("first_year"),
        baseline=plain.get("baseline"),
    )
    if cohort is not None:
        people = plain_index(codec.from_variable(dataset["person"]))
        people = people.rename(codec.decode(plain.get("person_name")))
        rows = {field: np.asarray(dataset[name]) for name, field in _ROWS.items()}
        cohort = replace(cohort, visits=Visits(people=people, sites=sites, **rows))
    return replace(
        state,
        preprocessing=replace(state.preprocessing, study=study),
        cohort=cohort,
        site_sizes=tuple(plain["site_sizes"]),
        block_people=tuple(plain["block_people"]),
    )
