"""A result as one flat Dataset and JSON metadata. docs/file-format.md describes the layout.

One reader serves every format: what a file lacks takes the value that it implicitly had, and
`format_2` and `format_3` convert what has changed.
"""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.preprocessing.covariates import Covariate
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.preprocessing.unseen import Unseen
from pmjive.data.reading.tables import plain_index
from pmjive.data.statistics.held import consecutive
from pmjive.data.subjects.cohort import Cohort
from pmjive.estimates.records import FitRecord, SamplingRecord
from pmjive.estimates.state import State, Subjects, n_chains_of, posterior_at
from pmjive.model.names import BLOCK, CHAIN, COMPONENT, DRAW, FEATURE, GROUP, SUBJECT
from pmjive.storage import (
    effects,
    format_2,
    format_3,
    limits,
    measurements,
    outcomes,
    posteriors,
    studies,
)
from pmjive.storage import label_codec as codec

_INPUT = "input_feature"
#: A sampling record's Datasets. The last two hold the user's own data, which are about subjects.
_DATASETS = ("sample_stats", "others", "log_prior", "observed", "log_likelihood")

Record = FitRecord | SamplingRecord
Parts = dict[str, Any]


def pack(state: State, record: Record, include_subjects: bool) -> tuple[xr.Dataset, Parts]:
    variables, metadata = _model_parts(state)
    if include_subjects and state.subjects is not None:
        _add_subjects(variables, metadata, state, state.subjects)
    _add_record(variables, metadata, record, include_subjects)
    posteriors.pack(variables, metadata, state)
    studies.pack(variables, metadata, state)
    outcomes.pack(variables, metadata, state)
    effects.pack(variables, state)
    limits.pack(variables, metadata, state, _INPUT)
    return xr.Dataset(variables).set_coords([GROUP, "feature_block", "input_block"]), metadata


def unpack(dataset: xr.Dataset, metadata: Parts, version: int) -> tuple[State, Record]:
    reported = Parameters(*(dataset[x].values for x in ("loadings", "noise_variance", "mean")))
    state = studies.unpack(_state(dataset, metadata, reported), dataset, metadata)
    state = limits.unpack(state, dataset, metadata)
    arrays = {str(name): x.values[()] for name, x in dataset.data_vars.items()}
    if "belief" in metadata:
        arrays = format_2.upgraded(arrays, state, metadata["belief"]["n_terms"])
    if version < 4:
        arrays = format_3.upgraded(arrays, state, reported)
        reported = replace(reported, noise=arrays["noise_variance"])
    state = effects.unpack(posteriors.unpack(state, arrays, metadata, reported), arrays)
    return outcomes.unpack(state, arrays, metadata), _record(dataset, metadata)


def _leading(state: State) -> tuple[str, ...]:
    return (CHAIN, DRAW)[: state.parameters.noise.ndim - 1]


def _model_parts(state: State) -> tuple[Parts, Parts]:
    structure = state.structure
    steps = state.preprocessing
    parameters = state.parameters
    lead = _leading(state)
    names = np.array([str(x) if str(x).isprintable() else ascii(x) for x in steps.names], object)
    widths = [len(labels) for labels in steps.all_features]
    inputs = plain_index([label for labels in steps.all_features for label in labels])
    variables = {
        "loadings": ((*lead, FEATURE, COMPONENT), parameters.loadings),
        "noise_variance": ((*lead, FEATURE), parameters.noise),
        "mean": ((*lead, FEATURE), parameters.mean),
        "coefficients": (("term", _INPUT), steps.coefficients),
        "scale": (_INPUT, steps.scale),
        "kept": (_INPUT, steps.kept),
        "feature_block": (FEATURE, names[steps.block]),
        "input_block": (_INPUT, np.repeat(names, widths)),
        BLOCK: (BLOCK, names),
        FEATURE: codec.to_variable(FEATURE, inputs[steps.kept]),
        _INPUT: codec.to_variable(_INPUT, inputs),
        COMPONENT: codec.to_variable(COMPONENT, plain_index(structure.components)),
        GROUP: codec.to_variable(COMPONENT, plain_index(structure.component_groups)),
        "term": codec.to_variable("term", plain_index(["intercept", *steps.terms])),
    }
    metadata = {
        "blocks": [
            {
                "name": name,
                "n_features": widths[k],
                "features": codec.describe_index(steps.all_features[k]),
                "named": steps.named[k],
                "isotropic": state.isotropic[k],
                "n_subjects": state.block_sizes[k],
                "custom": k in state.custom,
                "pooled": k in state.pooled,
            }
            for k, name in enumerate(steps.names)
        ],
        "groups": [{"blocks": group.blocks, "rank": group.rank} for group in structure.groups],
        "covariates": _encoded(steps.encoding),
        "predictors": _encoded(steps.predictors),
        "unseen": steps.unseen,
        "suggested": steps.suggested,
        "scaled": steps.scaled,
        "n_subjects": state.n_subjects,
        "complete": state.complete,
        "reweighted": state.reweighted,
        "max_rank": None if state.max_rank is None else int(state.max_rank),
    }
    return variables, metadata


def _encoded(encoding: tuple[Covariate, ...]) -> list[Parts]:
    return [
        vars(each) | {"name": codec.encode(each.name), "levels": codec.encode(each.levels)}
        for each in encoding
    ]


def _decoded(entries: Iterable[Parts]) -> tuple[Covariate, ...]:
    return tuple(
        Covariate(**{key: codec.decode(value) for key, value in each.items()}) for each in entries
    )


def _add_subjects(variables: Parts, metadata: Parts, state: State, subjects: Subjects) -> None:
    lead = (*_leading(state), SUBJECT)
    metadata["subjects"] = codec.describe_index(subjects.labels)
    metadata["labelled"] = subjects.labelled
    variables[SUBJECT] = codec.to_variable(SUBJECT, subjects.labels)
    variables["availability"] = (SUBJECT, BLOCK), subjects.availability
    per_subject = xr.Dataset(
        {
            "scores": ((*lead, COMPONENT), subjects.scores),
            "scores_sd": ((*lead, COMPONENT), subjects.scores_sd),
            "subject_log_likelihood": (lead, subjects.log_likelihood),
        }
    )
    variables.update({str(k): v for k, v in per_subject.compute().variables.items()})  # one pass
    if state.cohort is not None and not state.cohort.lazy:
        measurements.pack(variables, state.cohort, _INPUT)
        variables["design"] = (SUBJECT, "term"), state.cohort.design
        if state.cohort.offsets is not None:
            variables["offset"] = (SUBJECT, BLOCK), state.cohort.offsets


def _add_record(variables: Parts, metadata: Parts, record: Record, include_subjects: bool) -> None:
    plain = {field.name: getattr(record, field.name) for field in fields(record)}
    if isinstance(record, FitRecord):
        variables["traces"] = "trace_point", np.concatenate(plain.pop("traces"))
        variables["trace_length"] = "start", [len(trace) for trace in record.traces]
        variables["noise_at_floor"] = FEATURE, plain.pop("at_floor")
        metadata["fit"] = plain
        return
    for part in _DATASETS:
        dataset = plain.pop(part)
        if dataset is None or (part in _DATASETS[-2:] and not include_subjects):
            continue
        if not include_subjects:
            dataset = dataset.drop_dims(SUBJECT, errors="ignore")
        plain[part] = {
            "variables": {name: array.dims for name, array in dataset.data_vars.items()},
            "coords": {dim: codec.encode(tuple(index)) for dim, index in dataset.indexes.items()},
        }
        # Their own names and dimensions may be anything, so the file numbers them.
        for i, array in enumerate(dataset.data_vars.values()):
            leading = [dim for dim in (CHAIN, DRAW) if dim in array.dims]
            dims = [*leading, *(f"{part}_{i}_{j}" for j in range(array.ndim - len(leading)))]
            variables[f"{part}_{i}"] = dims, array.values
    metadata["sampling"] = plain


def _state(dataset: xr.Dataset, metadata: Parts, reported: Parameters) -> State:
    """With the posterior of the `reported` parameters alone."""
    blocks = metadata["blocks"]
    names = tuple(block["name"] for block in blocks)
    slices = consecutive([block["n_features"] for block in blocks])
    inputs = codec.from_variable(dataset[_INPUT])
    steps = Preprocessing(
        names=names,
        all_features=tuple(
            codec.rebuild_index(inputs[part], block["features"])
            for part, block in zip(slices, blocks, strict=True)
        ),
        named=tuple(block["named"] for block in blocks),
        encoding=_decoded(metadata["covariates"]),
        predictors=_decoded(metadata.get("predictors", ())),
        unseen=tuple(Unseen(*each) for each in metadata.get("unseen", ())),
        codings=posteriors.codings(metadata),
        suggested=tuple(metadata.get("suggested", ())),
        scaled=metadata["scaled"],
        coefficients=dataset["coefficients"].values,
        scale=dataset["scale"].values,
        kept=dataset["kept"].values,
    )
    subjects = cohort = None
    if "subjects" in metadata:
        labels = codec.rebuild_index(codec.from_variable(dataset[SUBJECT]), metadata["subjects"])
        arrays = ("availability", "scores", "scores_sd", "subject_log_likelihood")
        labelled = metadata.get("labelled", True)
        availability, scores, sd, density = (dataset[name].values for name in arrays)
        subjects = Subjects(labels, availability, scores, sd, density, labelled)
        if "design" in dataset:
            matrices, positions = measurements.unpack(dataset, slices)
            design = dataset["design"].values
            offsets = dataset["offset"].values if "offset" in dataset else None
            cohort = Cohort(
                names, labels, steps.all_features, matrices, positions, design, labelled, offsets
            )
    ranks = {tuple(group["blocks"]): group["rank"] for group in metadata["groups"]}
    structure = Structure.from_ranks(names, ranks)
    block_sizes = tuple(block["n_subjects"] for block in blocks)
    return State(
        structure=structure,
        isotropic=tuple(block["isotropic"] for block in blocks),
        preprocessing=steps,
        posterior=posterior_at(reported, structure, steps),
        unit=np.ones(len(steps.block)),
        n_chains=n_chains_of(reported),
        n_subjects=metadata["n_subjects"],
        block_sizes=block_sizes,
        block_people=block_sizes,
        complete=metadata["complete"],
        reweighted=metadata.get("reweighted", False),
        max_rank=metadata.get("max_rank"),
        subjects=subjects,
        cohort=cohort,
        custom=tuple(k for k, block in enumerate(blocks) if block["custom"]),
        pooled=tuple(k for k, block in enumerate(blocks) if block.get("pooled")),
    )


def _record(dataset: xr.Dataset, metadata: Parts) -> Record:
    if "fit" in metadata:
        parts = consecutive(dataset["trace_length"].values.tolist())
        arrays = {
            "limits": tuple(metadata["fit"].get("limits", ())),
            "kinds": tuple(metadata["fit"]["kinds"]),
            "traces": tuple(dataset["traces"].values[part] for part in parts),
            "at_floor": dataset["noise_at_floor"].values,
        }
        return FitRecord(**metadata["fit"] | arrays)
    plain = metadata["sampling"]
    for part in (x for x in _DATASETS if x in plain):
        plain[part] = xr.Dataset(
            {
                name: (dims, dataset[f"{part}_{i}"].values)
                for i, (name, dims) in enumerate(plain[part]["variables"].items())
            },
            {dim: plain_index(codec.decode(x)) for dim, x in plain[part]["coords"].items()},
        )
    return SamplingRecord(**plain)
