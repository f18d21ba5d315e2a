"""The glm stage's part of a participant's report. Figures load matplotlib only when drawn."""

from collections.abc import Mapping, Sequence

import numpy as np

from bidsapp import __version__
from bidsapp.derivatives.names import stem
from bidsapp.methods.arrays import Floats
from bidsapp.methods.design import Design
from bidsapp.methods.diagnostics import unit_errors
from bidsapp.methods.inference import f_test, t_test
from bidsapp.report.blocks import Block, Heading, Paragraph, Section, Table
from bidsapp.stages.common.conditions import Condition
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.common.wording import cleaning_sentences, model_sentences, runs_table
from bidsapp.stages.glm.compute import FittedModel
from bidsapp.stages.glm.contrasts import DesignContrast
from bidsapp.stages.glm.noise import inference_sentences, overview_sentence
from bidsapp.stages.glm.options import GlmOptions
from bidsapp.stages.glm.outputs import curve_rows
from bidsapp.stages.glm.trials import trial_sentences

_MOST_FIGURES = 24


def efficiency_table(design: Design, tests: Sequence[DesignContrast]) -> Table:
    rows: list[list[object]] = []
    for each in tests:
        error = np.nan
        if each.weights is not None:
            error = float(np.sqrt(np.mean(unit_errors(design, each.weights) ** 2)))
        rows.append([each.name, each.reason or each.expression, error, error**-2])
    return Table(
        "Design efficiency: the standard error under white noise of unit variance, and its "
        "inverse square.",
        ["Contrast", "Definition", "Standard error", "Efficiency"],
        rows,
    )


def _map_blocks(
    model: FittedModel, tests: Sequence[DesignContrast], z_maps: Mapping[str, Floats]
) -> list[Block]:
    from bidsapp.report.slices import Z_THRESHOLD, map_figure, peak_of

    rows: list[list[object]] = []
    figures: list[Block] = []
    for each in tests:
        if each.weights is None:
            rows.append([each.name, each.reason, None, None, None, None, None])
            continue
        joint = each.joint or len(each.weights) > 1
        z = np.maximum(z_maps[each.name], 0) if joint else z_maps[each.name]
        beyond = int((np.abs(z) >= Z_THRESHOLD).sum())
        dof = np.atleast_1d(each.test(model.fit.at([0])).dof)
        rows.append(
            [
                each.name,
                each.expression,
                "F" if joint else "t",
                ", ".join(map(str, dof)),
                *peak_of(model.locations, z),
                beyond,
            ]
        )
        if len(figures) < _MOST_FIGURES:
            caption = f"{each.name}, uncorrected."
            figures.append(map_figure(model.locations, z, caption, background=model.mean))
    header = ["Contrast", "Definition", "Test", "Degrees of freedom", "Peak z", "At (mm)"]
    header.append(f"Voxels past {Z_THRESHOLD}")
    more = (
        [Paragraph(f"The first {_MOST_FIGURES} are drawn.")] if len(z_maps) > len(figures) else []
    )
    return [Heading("Maps"), Table("Contrasts", header, rows), *more, *figures]


def _curve_blocks(
    model: FittedModel, scans: Sequence[Scan], conditions: Sequence[Condition]
) -> list[Block]:
    from bidsapp.report.canvas import short
    from bidsapp.report.curves import response_figure
    from bidsapp.report.slices import peak_of

    fit, curves = model.fit, {}
    for each in conditions[:_MOST_FIGURES]:
        f = f_test(fit, np.eye(len(fit.design.labels))[fit.design.slices[each.name]]).f
        step = (each.response.stop - each.response.start + np.median(each.events.durations)) / 150
        lags, rows = curve_rows(each, scans, fit, float(step))
        curve = t_test(fit.at([int(np.nan_to_num(f).argmax())]), rows)
        title = f"{short(each.name)}\nat {peak_of(model.locations, f)[1]}"
        curves[title] = lags, curve.effect[:, 0], np.sqrt(curve.variance[:, 0])
    return [Heading("Response curves"), response_figure(curves, model.units)]


def _title(model: FittedModel, what: str) -> str:
    return f"{what}: {stem(model.entities).partition('_')[2].replace('_', ' ')}"


def fit_section(
    model: FittedModel,
    scans: Sequence[Scan],
    conditions: Sequence[Condition],
    tests: Sequence[DesignContrast],
    z_maps: Mapping[str, Floats],
    options: GlmOptions,
) -> Section:
    from bidsapp.report import design as design_figures

    fit, design = model.fit, model.fit.design
    overview = (
        f"{len(model.locations)} voxels, {design.keep.sum()} volumes, {len(design.labels)} "
        f"regressors and {fit.dof} residual degrees of freedom. Unit of effect: {model.units}. "
        f"{overview_sentence(options.regression.noise, fit)}"
    )
    shaped = "curves" in options.save or any(each.response.size > 1 for each in conditions)
    moved, keeps = [scan.displacement for scan in scans], [scan.keep for scan in scans]
    blocks = [
        Paragraph(overview),
        *_map_blocks(model, tests, z_maps),
        *(_curve_blocks(model, scans, conditions) if shaped and conditions else []),
        Heading("Runs and censored volumes"),
        runs_table(scans),
        design_figures.motion_figure(moved, keeps, options.cleaning.fd_threshold),
        Heading("Design matrix and collinearity"),
        design_figures.design_figure(design),
        *([design_figures.correlation_figure(design)] if design.columns_of("signal").any() else []),
        *design_figures.collinearity_tables(design),
        efficiency_table(design, tests),
    ]
    modelling, references = model_sentences(conditions, options.regression)
    testing, testing_references = inference_sentences(fit)
    modelling = " ".join([modelling, *testing])
    references += testing_references
    if options.selection.model:
        modelling += (
            f" The model is that of the BIDS Stats Models file {options.selection.model.name}."
        )
    trial_methods, trial_references = trial_sentences(options.single_trials)
    modelling = " ".join([modelling, *trial_methods])
    references += trial_references
    methods = (
        f"{len(scans)} run(s) were analysed in one general linear model by boldalign "
        f"{__version__}, which follows AFNI's 3dDeconvolve (Cox 1996). "
        f"{cleaning_sentences(scans, options.cleaning, model.units)} {modelling}"
    )
    return Section(_title(model, "Regression"), blocks, methods, references)


def reuse_section(
    model: FittedModel, tests: Sequence[DesignContrast], z_maps: Mapping[str, Floats]
) -> Section:
    blocks = [*_map_blocks(model, tests, z_maps), efficiency_table(model.fit.design, tests)]
    return Section(_title(model, "Contrasts from the saved fit"), blocks)
