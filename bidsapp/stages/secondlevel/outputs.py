"""Writing an analysis' maps, tables and sidecars."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.maps import runs_of, shared_noise
from bidsapp.dataset.structures import mesh_sources
from bidsapp.dataset.text import read_json
from bidsapp.derivatives.encoding import json_bytes
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Writer, writing
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.permutation import PermutationTest
from bidsapp.stages.common.quality import carried_quality
from bidsapp.stages.secondlevel.analysis import Inference, PlannedTest, SecondLevelAnalysis
from bidsapp.stages.secondlevel.compute import (
    CorrectedTest,
    RowQuality,
    SecondLevelResults,
    count_draws,
)
from bidsapp.stages.secondlevel.region_outputs import discard_regions, write_regions
from bidsapp.stages.secondlevel.regions import NOT_MIXED, RegionResults

# Each family-wise correction's name in prose, and its maps' stat entity.
CORRECTION_NAMES = {
    "voxel": "voxel",
    "size": "cluster size",
    "mass": "cluster mass",
    "tfce": "TFCE",
}
_FWE_STATS = {"voxel": "pFweVoxel", "size": "pFweSize", "mass": "pFweMass", "tfce": "pFweTfce"}
_TEST_STATS = ("effect", "variance", "t", "F", "z", "p", "dof", "q", "tfce", "cluster")
_ESTIMATORS = {
    "ols": "ordinary least squares",
    "unequal": "least squares with unequal variances",
    "mixed": "mixed effects",
    "fixed": "fixed effects",
}

# A map's stat entity, its values, its own sidecar entries, and the intent in its header.
_Map = tuple[str, Floats, dict[str, Any], tuple[str, list[float]] | None]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _units(analysis: SecondLevelAnalysis) -> str:
    return str(analysis.maps[0].metadata.get("Units", "arbitrary"))


def _about_registration(analysis: SecondLevelAnalysis) -> dict[str, Any]:
    maps = [each for each in analysis.maps if each.moved]
    if not maps:
        return {}
    about: dict[str, Any] = {
        "Converged": not any(each.unconverged for each in maps),
        "Circular": bool(analysis.circular),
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
    """Give what tells the next node whether participants' maps are alike, and from which runs."""
    maps = analysis.maps
    recipes = sorted({json_bytes(each.made_with) for each in maps})
    return {
        "NodeID": _digest(repr([analysis.definition, recipes]).encode()),
        "SourceRuns": list(dict.fromkeys(run for each in maps for run in runs_of(each))),
        "SourceExpressions": dict(item for each in maps for item in each.expressions.items()),
    }


def _shared_sidecar(results: SecondLevelResults) -> dict[str, Any]:
    """Give the entries of all the analysis' sidecars. Their `ModelID` is a digest of them."""
    analysis = results.analysis
    uses_variances = results.data.variances is not None or bool(analysis.combined_maps)
    sources = []
    for each in analysis.maps:
        sources.append(each.effect.uri)
        if each.variance and uses_variances:
            sources.append(each.variance.uri)
    content = {
        "Sources": [*sources, *analysis.tables],
        "Design": f"bids::{output_path('design', analysis.entities).as_posix()}",
        "Estimator": _ESTIMATORS[analysis.estimator_of(analysis.tests[0])],
        **analysis.sample.sidecar(),
        "MinimumCount": results.data.minimum,
        "Parameters": dict(analysis.parameters),
        **_about_registration(analysis),
        **(_lineage(analysis) if analysis.within_participant else {}),
    }
    only_in_digest = {
        "Matrix": analysis.design.round(6) + 0.0,  # adding 0 turns -0 into 0
        "Of": [each.metadata.get("ModelID") for each in analysis.maps],
    }
    content["ModelID"] = _digest(json_bytes(content | only_in_digest))
    if analysis.within_participant:
        content |= carried_quality(x.metadata for x in analysis.maps if "ModelID" in x.metadata)
    return content


def _parametric_maps(result: CorrectedTest, units: str) -> Iterator[_Map]:
    fitted = result.fitted
    if fitted.effect is not None and fitted.variance is not None:
        yield "effect", fitted.effect, {"Units": units}, ("effect", [])
        yield "variance", fitted.variance, {"Units": f"({units}) squared"}, ("variance", [])
    # A viewer would work out wrong p values from a header's one number for all voxels.
    has_one_dof = not result.dof_varies and np.isfinite(result.dof[-1])
    yield result.kind, fitted.statistic, {}, (result.kind, result.dof) if has_one_dof else None
    yield "z", fitted.z, {}, ("z", [])
    yield "p", fitted.p, {"Tail": result.tail, "Correction": "none"}, ("p", [])
    if result.dof_varies:
        yield "dof", fitted.dof, {}, ("dof", [])


def _about_mirroring(permuted: PermutationTest | None) -> dict[str, bool]:
    """Mark what rests on sign flips that include the registration."""
    return {"MirroredNull": True} if permuted and permuted.mirrored else {}


def _about_permutations(
    permuted: PermutationTest, inference: Inference, seed: int
) -> dict[str, Any]:
    return {
        "Permutations": count_draws(permuted),
        "Exhaustive": permuted.exact,
        "Rearrangement": "sign flips" if permuted.flips else "shuffles",
        "ExchangeabilityBlocks": list(inference.blocks) or None,
        "WholeBlocks": inference.whole_blocks,
        "RandomSeed": seed,
        **_about_mirroring(permuted),
    }


def _about_corrections(
    result: CorrectedTest, results: SecondLevelResults, seed: int
) -> dict[str, Any]:
    inference = results.analysis.inference
    about: dict[str, Any] = {}
    if result.permuted:
        about |= _about_permutations(result.permuted, inference, seed)
    if result.clusters:
        about |= {
            "ClusterFormingP": inference.cluster_p,
            "ClusterFormingStatistic": result.clusters.formed_on,
            "ClusterFormingThreshold": result.clusters.threshold,
            "Connectivity": inference.connectivity,
        }
    if results.space and results.space.structures:
        meshes = [path.name for path in mesh_sources(results.space.structures)]
        about |= {"ExtentUnits": "mm^2", "Meshes": meshes}
    return about


def _corrected_maps(result: CorrectedTest, about: dict[str, Any]) -> Iterator[_Map]:
    permuted = result.permuted
    if result.q is not None:
        is_pooled = permuted and permuted.pooled is not None
        basis = "permutation p, pooled over locations" if is_pooled else "parametric p"
        entries = {"Tail": result.tail, "Correction": "false discovery rate", "From": basis}
        yield "q", result.q, entries | _about_mirroring(permuted), ("p", [])
    if result.clusters:
        yield "cluster", result.clusters.labels.astype(float), about, None
    if not permuted:
        return
    if permuted.tfce is not None:
        yield "tfce", permuted.tfce, {**about, "ExtentPower": 0.5, "HeightPower": 2}, None
    for name, p in permuted.p.items():
        correction = f"family-wise error, {CORRECTION_NAMES[name]}"
        entries = {**about, "Tail": result.tail, "Correction": correction}
        yield _FWE_STATS[name], p, entries, ("p", [])


def _variance_groups(
    analysis: SecondLevelAnalysis, test: PlannedTest
) -> dict[str, list[str]] | None:
    """List the participants who share each variance, or give None if all share one."""
    members: dict[str, list[str]] = {}
    participants = [row.label for row in analysis.rows]
    for group, participant in dict.fromkeys(zip(test.groups.labels, participants, strict=False)):
        members.setdefault(group, []).append(participant)
    return members or None


def _about_test(analysis: SecondLevelAnalysis, result: CorrectedTest) -> dict[str, Any]:
    """Say what is tested, and how."""
    test = result.test
    about: dict[str, Any] = {
        "Contrast": test.contrast,
        "Term": test.name,
        "DesignColumns": analysis.columns,
        "Weights": test.shown_weights,
        "Estimator": _ESTIMATORS[analysis.estimator_of(test)],
    }
    if not analysis.within_participant:
        about["VarianceGroups"] = _variance_groups(analysis, test)
        about["Alternative"] = result.fitted.alternative if result.kind == "t" else None
    if result.null:
        about["NullHypothesis"] = result.null.hypothesis
        about["ValidDesign"] = result.null.valid_design
        about["MirroredNull"] = False  # the corrected results may say otherwise
    return about


def _write_test(
    writer: Writer,
    results: SecondLevelResults,
    result: CorrectedTest,
    shared: Mapping[str, Any],
    seed: int,
) -> None:
    analysis, test = results.analysis, result.test
    # An earlier run's files of this test would pass for this run's.
    for statistic in (*_TEST_STATS, *_FWE_STATS.values()):
        writer.discard(output_path("statmap", test.entities, stat=statistic))
    table_path = output_path("clusters", test.entities)
    writer.discard(table_path)
    sidecar = {
        **shared,
        **_about_test(analysis, result),
        "DegreesOfFreedom": result.dof[0] if result.kind == "t" else result.dof,
        "DegreesOfFreedomVary": result.dof_varies,
    }
    if analysis.effective_dof:
        sidecar["DegreesOfFreedomEffective"] = True
    if "hemi" in analysis.entities and not analysis.within_participant:
        sidecar["CorrectedOverBothHemispheres"] = results.both_hemispheres
    about = _about_corrections(result, results, seed)
    maps = [*_parametric_maps(result, _units(analysis) + test.per), *_corrected_maps(result, about)]
    for statistic, values, entries, intent in maps:
        path = output_path("statmap", test.entities, stat=statistic)
        content = {**sidecar, "Statistic": statistic, **entries}
        writer.map(path, results.data.locations, values, content, intent)
    if result.clusters:
        atlas = analysis.inference.atlas
        content = {**sidecar, **about, "Atlas": atlas.name if atlas else None}
        writer.table(table_path, result.clusters.header, result.clusters.rows, content)


def _write_fit(writer: Writer, results: SecondLevelResults, shared: Mapping[str, Any]) -> None:
    """Write the files that the tests share."""
    analysis, entities = results.analysis, results.analysis.entities
    for statistic, values, units in (
        ("n", results.data.count, "maps" if analysis.within_participant else "people"),
        ("tau2", results.fit.tau2, f"({_units(analysis)}) squared"),
        ("i2", results.fit.i2, "fraction"),
    ):
        path = output_path("statmap", entities, stat=statistic)
        writer.discard(path)
        if values is not None:
            content = {**shared, "Statistic": statistic, "Units": units}
            writer.map(path, results.data.locations, values, content)
    header = ["map" if analysis.within_participant else "participant_id", *analysis.columns]
    writer.table(output_path("design", entities), header, analysis.labelled_design, shared)
    writer.discard(output_path("stats", entities))
    if results.quality:
        rows = ([*row[:-1], int(row.outlier)] for row in results.quality)
        writer.table(output_path("stats", entities), RowQuality._fields, rows, shared)
    writer.discard(output_path("model", entities))
    if analysis.equivalent:
        writer.document(output_path("model", entities), analysis.equivalent)


def _warn_of_older_maps(analysis: SecondLevelAnalysis, root: Path, design_uri: str) -> None:
    """Name the maps that cite the design file, which is about to be replaced, and will stay."""
    entities = analysis.entities
    folder = (root / output_path("design", entities)).parent
    renewed = [output_path("statmap", test.entities, stat="z") for test in analysis.tests]
    renewed_sidecars = {sidecar_path(path).name for path in renewed}
    contrast = entities.get("contrast", "*")
    if "contrast" in entities and "node" in entities and not analysis.within_participant:
        contrast += "*"  # a model file's tests add their own names to the contrast's
    older = []
    for path in sorted(folder.glob(f"*contrast-{contrast}_stat-z_*statmap.json")):
        if path.name not in renewed_sidecars:
            sidecar = read_json(path)
            if sidecar.get("Design") == design_uri:
                older.append(sidecar.get("Term"))
    if older:
        warn(
            f"{folder} still holds maps of {listing(older)} from an earlier, different model. "
            "Delete them, or keep models apart with --analysis-label."
        )


def _write_regions(
    writer: Writer, family: Sequence[SecondLevelResults], regions: RegionResults, seed: int
) -> None:
    """Start the regions' sidecars from the maps', with the sources of both hemispheres."""
    analysis, of_maps = regions.analysis, [_shared_sidecar(results) for results in family]
    shared = {
        **of_maps[0],
        "Sources": list(dict.fromkeys(uri for each in of_maps for uri in each["Sources"])),
        "Estimator": _ESTIMATORS[analysis.estimator_of(analysis.tests[0])],
        "Units": _units(analysis),
    }
    if family[0].analysis.estimator == "mixed":
        shared["EstimatorNote"] = NOT_MIXED
    sidecars = []
    for result, of_map in zip(regions.tests, family[0].tests, strict=True):
        sidecar = {**shared, **_about_test(analysis, of_map), "Tail": of_map.tail}
        sidecar["Units"] += result.test.per
        if result.permuted:
            sidecar |= _about_permutations(result.permuted, analysis.inference, seed)
        sidecars.append(sidecar)
    write_regions(writer, regions, shared, sidecars, both_hemispheres=len(family) > 1)


def write_results(
    family: Sequence[SecondLevelResults], regions: RegionResults | None, root: Path, seed: int
) -> None:
    """Write the files of an analysis, or of two hemispheres'. `seed` is the permutations'."""
    with writing(root) as writer:
        for results in family:
            shared = _shared_sidecar(results)
            _warn_of_older_maps(results.analysis, root, shared["Design"])
            _write_fit(writer, results, shared)
            for result in results.tests:
                _write_test(writer, results, result, shared, seed)
            discard_regions(writer, results.analysis)
        if regions:
            _write_regions(writer, family, regions, seed)
