"""One person's job: build the design, fit it, and write what comes of it."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bidsapp.dataset.layout import name_entities
from bidsapp.dataset.lineage import bold_sources, scan_of
from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.text import read_json
from bidsapp.derivatives.encoding import json_bytes
from bidsapp.derivatives.names import output_path, stem
from bidsapp.derivatives.writer import Writer, writing
from bidsapp.engine.jobs import Context
from bidsapp.errors import listing
from bidsapp.messages import progress, warn
from bidsapp.methods.design import Design
from bidsapp.methods.inference import f_test
from bidsapp.methods.regression import Fit, fit_model
from bidsapp.options.stage import parameters
from bidsapp.report.blocks import Section, as_text
from bidsapp.stages.common.conditions import condition_terms, join_design
from bidsapp.stages.common.scans import (
    Scan,
    baseline_terms,
    polynomial_order,
    scan_sources,
)
from bidsapp.stages.common.series import Series, load_series, spatial_metadata
from bidsapp.stages.common.wording import runs_table
from bidsapp.stages.glm import noise, outputs, report
from bidsapp.stages.glm.compute import FittedModel, write_contrasts
from bidsapp.stages.glm.contrasts import DesignContrast
from bidsapp.stages.glm.description import FirstLevel

_PLACES = ("hemi", "space", "cohort", "res", "den")


def _registration(scans: Sequence[Scan]) -> dict[str, Any]:
    """Pass on what registered runs say, so that a group test of their maps heeds it."""
    said = [scan.timing.metadata for scan in scans if "TransformID" in scan.timing.metadata]
    if not said:
        return {}
    failed = [each for each in said if each.get("Converged") is not True]
    return {
        "Converged": not failed,
        "FellBackToIdentity": bool(failed) and all(x.get("FellBackToIdentity") for x in failed),
        "Circular": any(each.get("Circular") for each in said),
        **{key: said[0].get(key) for key in ("Reference", "Region", "RegistrationContrast")},
    }


def _sidecar(
    scans: Sequence[Scan], series: Series, fit: Fit, context: Context, level: FirstLevel
) -> dict[str, Any]:
    options, trs = context.options, sorted({scan.timing.tr for scan in scans})
    content = {
        "Sources": [*scan_sources(scans, events=True), *series.mask.sources],
        "Parameters": parameters(options.cleaning, options.regression),
        **({"RepetitionTime": trs[0]} if len(trs) == 1 else {}),
        "PolynomialOrder": polynomial_order(scans, options.cleaning),
        "DegreesOfFreedom": fit.dof,
        **level.about,
        **_registration(scans),
    }
    inputs = {"Design": fit.design.matrix.round(6) + 0.0, "Data": series.digest}
    digest = hashlib.sha256(json_bytes(content | inputs))
    return {**content, "ModelID": digest.hexdigest()[:12]}


def _write_model(
    writer: Writer,
    model: FittedModel,
    scans: Sequence[Scan],
    series: Series,
    tests: Sequence[DesignContrast],
) -> None:
    """Write the design, the mask, and the test of all conditions against the baseline."""
    design, entities = model.fit.design, model.entities
    about_design = {
        "Runs": [scan.describe() for scan in scans],
        "CensoredRows": np.flatnonzero(~design.keep),
        "SkippedContrasts": {each.name: each.reason for each in tests if each.reason},
    }
    writer.table(
        output_path("design", entities),
        design.labels,
        design.matrix,
        {**model.sidecar, **about_design},
    )
    about_mask = {
        "Type": "ROI" if series.mask.origin == "given" else "Brain",
        "Origin": series.mask.origin,
        "Voxels": len(model.locations),
        "VoxelsLeftOut": series.left_out,
        **spatial_metadata(scans[0]),
    }
    inside = np.ones(len(model.locations))
    writer.mask(
        output_path("mask", entities), model.locations, inside, {**model.sidecar, **about_mask}
    )
    if not design.columns_of("signal").any():
        return
    full = f_test(model.fit, np.eye(len(design.labels))[design.columns_of("signal")])
    for statistic, values in (("F", full.f), ("rsquared", full.r_squared)):
        about = {
            "Description": "All conditions against the baseline of drift and confounds.",
            "Statistic": statistic,
            "DegreesOfFreedom": full.dof,
            **noise.about_dof(model.fit),
        }
        path = output_path("statmap", entities, stat=statistic)
        writer.map(path, model.locations, values, {**model.sidecar, **about}, (statistic, full.dof))


def _warn_of_older_results(writer: Writer, model: FittedModel) -> None:
    """Name what an earlier, different model of these runs left, and this one does not replace."""
    sidecar, entities = model.sidecar, model.entities
    if "node" in entities:
        return
    runs = [scan_of(uri) for uri in bold_sources(sidecar)]
    older = []
    for path in sorted(
        (writer.root / f"sub-{entities['sub']}").rglob(f"*_task-{entities['task']}_*.json")
    ):
        named = name_entities(path.name)
        alike = all(named.get(key) == entities.get(key) for key in _PLACES)
        if alike and not writer.replaces(path):
            about = read_json(path)
            same = about.get("ModelID", sidecar["ModelID"]) == sidecar["ModelID"] or "Node" in about
            if not same and any(scan_of(uri) in runs for uri in bold_sources(about)):
                older.append(str(about.get("Contrast") or path.stem))
    if older:
        warn(
            f"The output still holds {listing(dict.fromkeys(older), 8)} from an earlier, different "
            "model or version of these runs. Delete them, or use one output folder for each model."
        )


def _show_plan(
    run_set: RunSet, scans: Sequence[Scan], design: Design, tests: Sequence[DesignContrast]
) -> None:
    from bidsapp.report.design import collinearity_tables

    tables = [
        runs_table(scans),
        report.efficiency_table(design, tests),
        *collinearity_tables(design),
    ]
    size = f"{design.keep.sum()} volumes, {len(design.labels)} regressors"
    print(f"glm {stem(run_set.entities)}: {size}", *map(as_text, tables), sep="\n", end="\n\n")


def work(run_set: RunSet, level: FirstLevel, context: Context) -> Section | None:
    options = replace(level.options, running=context.options.running)
    context, predictors = replace(context, options=options), level.predictors(run_set, options)
    scans = predictors.scans
    signals = condition_terms(predictors.conditions, scans)
    terms = [*signals, *predictors.terms, *baseline_terms(scans, options.cleaning)]
    design = join_design(terms, scans, options.regression.goforit, of_events=not level.denoises)
    conditions = [each for each in predictors.conditions if each.name in design.slices]
    tests = level.contrasts(design)
    wanted = outputs.plan_extras(options, level.names, conditions, scans, design)
    if options.running.dry_run:
        _show_plan(run_set, scans, design, tests)
        return None

    series = load_series(scans, options.cleaning, context.threads, options.selection.mask)
    with progress("fitting", len(series.locations), "voxels") as advance:
        fit = fit_model(
            series.matrix,
            design,
            noise=options.regression.noise,
            threads=context.threads,
            progress=advance,
        )
    noise.warn_of_limits(options.regression.noise, scans, fit)
    sidecar = _sidecar(scans, series, fit, context, level)
    model = FittedModel(run_set.entities, fit, series.locations, series.units, series.mean, sidecar)
    with writing(context.root) as writer:
        _write_model(writer, model, scans, series, tests)
        z_maps = write_contrasts(writer, model, tests, context.threads)
        if level.write_equivalent:
            level.write_equivalent(writer, model, conditions, tests, level)
        outputs.write_extras(writer, wanted, model, series, context)
        _warn_of_older_results(writer, model)
    if not context.wants_report:
        return None
    return report.fit_section(model, scans, conditions, tests, z_maps, options)
