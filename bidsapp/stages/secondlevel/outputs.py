"""An analysis' files."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.maps import runs_of, shared_noise
from bidsapp.dataset.text import read_json
from bidsapp.derivatives.encoding import json_bytes
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Writer, writing
from bidsapp.engine.jobs import Context
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.stages.secondlevel.analysis import PlannedTest, SecondLevelAnalysis
from bidsapp.stages.secondlevel.compute import PEOPLE_HEADER, Corrected, Results

# Each correction's stat entity, and its name.
FAMILY_WISE = {
    "voxel": ("pFweVoxel", "voxel"),
    "size": ("pFweSize", "cluster size"),
    "mass": ("pFweMass", "cluster mass"),
    "tfce": ("pFweTfce", "TFCE"),
}
_OF_A_TEST = (
    *("effect", "variance", "t", "F", "z", "p", "dof", "q", "tfce", "cluster"),
    *(label for label, _ in FAMILY_WISE.values()),
)
ESTIMATORS = {
    "ols": "ordinary least squares",
    "unequal": "least squares with unequal variances",
    "mixed": "mixed effects",
    "fixed": "fixed effects",
}

# A map's stat entity, values, own sidecar entries, and what its header says it is.
_Map = tuple[str, Floats, dict[str, Any], tuple[str, list[float]] | None]


def _registration(analysis: SecondLevelAnalysis) -> dict[str, Any]:
    maps = [each for each in analysis.maps if each.moved]
    if not maps:
        return {}
    about: dict[str, Any] = {
        "Converged": not any(each.unconverged for each in maps),
        "Circular": any(each.circular for each in maps),
        "NoiseCorrelation": shared_noise(maps),
    }
    if analysis.within_participant:  # a later node reads this as it reads a registered map
        about["FellBackToIdentity"] = bool(analysis.at_identity) and not analysis.doubtfully_moved
    else:
        about["ParticipantsAtIdentity"] = analysis.at_identity
        about["ParticipantsDoubtfullyMoved"] = analysis.doubtfully_moved
    for key in ("Reference", "Region"):
        if all(each.metadata.get(key) == maps[0].metadata.get(key) for each in maps):
            about[key] = maps[0].metadata.get(key)
    return about


def _lineage(analysis: SecondLevelAnalysis) -> dict[str, Any]:
    """What the next node must know to tell whether people's maps are alike, and from which runs."""
    if not analysis.within_participant:
        return {}
    maps = analysis.maps
    made = {
        json_bytes({key: x.metadata.get(key) for key in ("Parameters", "NodeID")}) for x in maps
    }
    return {
        "NodeID": hashlib.sha256(repr([analysis.definition, sorted(made)]).encode()).hexdigest()[
            :12
        ],
        "SourceRuns": list(dict.fromkeys(run for each in maps for run in runs_of(each))),
        "SourceExpressions": {k: v for each in maps for k, v in each.expressions.items()},
    }


def _shared_sidecar(results: Results) -> dict[str, Any]:
    analysis, maps = results.analysis, results.analysis.maps
    weighted = {x.effect.path for row in analysis.rows for _, own in row.parts for x in own[1:]}
    uses_variance = results.data.variances is not None or weighted
    files = [file for x in maps for file in (x.effect, x.variance if uses_variance else None)]
    content = {
        "Sources": [*(file.uri for file in files if file), *analysis.tables],
        "Design": f"bids::{output_path('design', analysis.entities).as_posix()}",
        "Estimator": ESTIMATORS[analysis.estimator_of(analysis.tests[0])],
        **analysis.sample.sidecar(),
        "MinimumCount": results.data.minimum,
        "Parameters": dict(analysis.parameters),
        **_registration(analysis),
        **_lineage(analysis),
    }
    hidden = {
        "Matrix": analysis.design.round(6) + 0.0,
        "Of": [x.metadata.get("ModelID") for x in maps],
    }
    return {**content, "ModelID": hashlib.sha256(json_bytes(content | hidden)).hexdigest()[:12]}


def _parametric_maps(one: Corrected, units: str) -> Iterator[_Map]:
    found, units = one.found, units + one.test.per
    if found.effect is not None and found.variance is not None:
        yield "effect", found.effect, {"Units": units}, ("effect", [])
        yield "variance", found.variance, {"Units": f"({units}) squared"}, ("variance", [])
    # A viewer would work out wrong p values from a header's one number for all voxels.
    constant = not one.dof_varies and np.isfinite(one.dof[-1])
    yield one.kind, found.statistic, {}, (one.kind, one.dof) if constant else None
    yield "z", found.z, {}, ("z", [])
    tail = {"Tail": one.tail}
    yield "p", found.p, {**tail, "Correction": "none"}, ("p", [])
    if one.dof_varies:
        yield "dof", found.dof, {}, ("dof", [])
    if one.q is not None:
        pooled = one.permuted and one.permuted.pooled is not None
        basis = {"From": "permutation p, pooled over locations" if pooled else "parametric p"}
        yield "q", one.q, {**tail, "Correction": "false discovery rate", **basis}, ("p", [])


def _about_corrections(one: Corrected, analysis: SecondLevelAnalysis, seed: int) -> dict[str, Any]:
    chosen = analysis.inference
    about: dict[str, Any] = {}
    if one.permuted:
        about |= {
            "Permutations": one.draws,
            "Exhaustive": one.permuted.exact,
            "Rearrangement": "sign flips" if one.permuted.flips else "shuffles",
            "ExchangeabilityBlocks": list(chosen.blocks) or None,
            "WholeBlocks": chosen.whole_blocks,
            "RandomSeed": seed,
        }
    if one.clusters:
        about |= {
            "ClusterFormingP": chosen.cluster_p,
            "ClusterFormingStatistic": one.clusters.formed_on,
            "ClusterFormingThreshold": one.clusters.threshold,
            "Connectivity": chosen.connectivity,
        }
    return about


def _corrected_maps(one: Corrected, about: dict[str, Any]) -> Iterator[_Map]:
    if one.clusters:
        yield "cluster", one.clusters.labels.astype(float), about, None
    if not one.permuted:
        return
    if one.permuted.tfce is not None:
        yield "tfce", one.permuted.tfce, {**about, "ExtentPower": 0.5, "HeightPower": 2}, None
    for correction, p in one.permuted.p.items():
        label, name = FAMILY_WISE[correction]
        more = {"Tail": one.tail, "Correction": f"family-wise error, {name}"}
        yield label, p, {**about, **more}, ("p", [])


def _variance_groups(
    analysis: SecondLevelAnalysis, test: PlannedTest
) -> dict[str, list[str]] | None:
    """The participants who share each variance, or nothing if all share one."""
    members: dict[str, list[str]] = {}
    participants = [row.label for row in analysis.rows]
    for group, participant in dict.fromkeys(zip(test.groups.labels, participants, strict=False)):
        members.setdefault(group, []).append(participant)
    return members or None


def _write_test(
    writer: Writer, results: Results, one: Corrected, shared: Mapping[str, Any], seed: int
) -> None:
    analysis, entities = results.analysis, one.test.entities
    for statistic in _OF_A_TEST:
        writer.discard(output_path("statmap", entities, stat=statistic))
    writer.discard(output_path("clusters", entities))
    sidecar = {
        **shared,
        "Contrast": one.test.contrast,
        "Term": one.test.name,
        "DesignColumns": analysis.columns,
        "Weights": one.test.weights.round(12) + 0.0,
        "DegreesOfFreedom": one.dof[0] if one.kind == "t" else one.dof,
        "DegreesOfFreedomVary": one.dof_varies,
        **({"DegreesOfFreedomEffective": True} if analysis.effective_dof else {}),
        "Estimator": ESTIMATORS[analysis.estimator_of(one.test)],
    }
    if not analysis.within_participant:
        sidecar["VarianceGroups"] = _variance_groups(analysis, one.test)
        sidecar["Alternative"] = one.found.alternative if one.kind == "t" else None
    about = _about_corrections(one, analysis, seed)
    maps = (*_parametric_maps(one, _units(analysis)), *_corrected_maps(one, about))
    for statistic, values, own, header in maps:
        path, more = output_path("statmap", entities, stat=statistic), {"Statistic": statistic}
        writer.map(path, results.data.locations, values, sidecar | more | own, header)
    if table := one.clusters:
        atlas = {"Atlas": analysis.inference.atlas.name if analysis.inference.atlas else None}
        path = output_path("clusters", entities)
        writer.table(path, table.header, table.rows, sidecar | about | atlas)


def _units(analysis: SecondLevelAnalysis) -> str:
    return str(analysis.maps[0].metadata.get("Units", "arbitrary"))


def _write_model(writer: Writer, results: Results, shared: Mapping[str, Any]) -> None:
    analysis, entities, fit = results.analysis, results.analysis.entities, results.fit
    for statistic, values, units in (
        ("n", results.data.count, "maps" if analysis.within_participant else "people"),
        ("tau2", fit.tau2, f"({_units(analysis)}) squared"),
        ("i2", fit.i2, "fraction"),
    ):
        writer.discard(path := output_path("statmap", entities, stat=statistic))
        if values is not None:
            about = {**shared, "Statistic": statistic, "Units": units}
            writer.map(path, results.data.locations, values, about)
    rows = ([x.label, *row] for x, row in zip(analysis.rows, analysis.design, strict=True))
    header = ["map" if analysis.within_participant else "participant_id", *analysis.columns]
    writer.table(output_path("design", entities), header, rows, shared)
    writer.discard(output_path("stats", entities))
    if results.people:
        people = ([*row[:-1], int(row[-1])] for row in results.people)
        writer.table(output_path("stats", entities), PEOPLE_HEADER, people, shared)


def _warn_of_older_maps(analysis: SecondLevelAnalysis, context: Context, design: str) -> None:
    folder = (context.root / output_path("design", analysis.entities)).parent
    renewed = {
        sidecar_path(output_path("statmap", x.entities, stat="z")).name for x in analysis.tests
    }
    # A model's tests add their own names to the contrast's.
    rest = "*" if "node" in analysis.entities and not analysis.within_participant else ""
    named = analysis.entities["contrast"] + rest if "contrast" in analysis.entities else "*"
    pattern = f"*contrast-{named}_stat-z_*statmap.json"
    others = (read_json(path) for path in sorted(folder.glob(pattern)) if path.name not in renewed)
    if older := [about.get("Term") for about in others if about.get("Design") == design]:
        warn(
            f"{folder} still holds maps of {listing(older)} from an earlier, different model. "
            "Delete them, or keep models apart with --analysis-label."
        )


def write_results(results: Results, context: Context) -> None:
    shared = _shared_sidecar(results)
    _warn_of_older_maps(results.analysis, context, shared["Design"])
    with writing(context.root) as writer:
        _write_model(writer, results, shared)
        writer.discard(path := output_path("model", results.analysis.entities))
        if results.analysis.equivalent:
            writer.document(path, results.analysis.equivalent)
        for one in results.tests:
            _write_test(writer, results, one, shared, context.options.running.random_seed)
