"""The glm stage's section of a participant's report, and its dry run.

The figures' modules are imported where they are used, since matplotlib is slow to load.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from bidsapp import __version__
from bidsapp.dataset.meshes import MeshFiles
from bidsapp.dataset.templateflow import template_space
from bidsapp.methods.arrays import Floats, Matrix
from bidsapp.methods.design import Design
from bidsapp.methods.diagnostics import unit_errors
from bidsapp.methods.inference import f_test, t_test
from bidsapp.report.blocks import Block, Heading, Paragraph, Place, Section, Table, show
from bidsapp.stages.common import wording
from bidsapp.stages.glm.compute import FittedModel, curve_contrasts
from bidsapp.stages.glm.contrasts import DesignContrast
from bidsapp.stages.glm.inputs import GlmInputs
from bidsapp.stages.glm.options import GlmOptions
from bidsapp.stages.glm.trials import DESCRIPTIONS

_MOST_FIGURES = 24
_POINTS_IN_A_CURVE = 150
_RESIDUALS_SAMPLED = 1500

_EFFECTIVE_DOF = (
    "Its test uses effective degrees of freedom. They are usually far fewer than the residuals', "
    "because the noise is measured only at the frequencies that matter to that contrast."
)
_SPECTRAL_METHODS = (
    "Each contrast's variance was estimated from the spectrum of the whitened residuals at the "
    "contrast's own frequencies, as a prewhitened sandwich estimator (Andrews and Monahan 1992), "
    "with effective degrees of freedom for t (Satterthwaite 1946) and F (Kenward and Roger 1997)."
)


def load_figures() -> None:
    """Import the libraries that draw, ahead of their use."""
    from bidsapp.report.volumes import load_nilearn

    load_nilearn()


def efficiency_table(design: Design, contrasts: Sequence[DesignContrast]) -> Table:
    """Tabulate how precisely the design can estimate each contrast, whatever the data."""
    rows: list[list[object]] = []
    for contrast in contrasts:
        error = np.nan
        if contrast.weights is not None:
            error = float(np.sqrt(np.mean(unit_errors(design, contrast.weights) ** 2)))
        rows.append([contrast.name, contrast.reason or contrast.expression, error, error**-2])
    return Table(
        "Design efficiency: the standard error under white noise of unit variance, and its "
        "inverse square.",
        ["Contrast", "Definition", "Standard error", "Efficiency"],
        rows,
    )


def print_design(entities: Mapping[str, str], inputs: GlmInputs) -> None:
    """Print the runs, the contrasts' efficiency and the collinearity, for `--dry-run`."""
    from bidsapp.report.design import collinearity_tables

    design = inputs.design
    size = f"{design.keep.sum()} volumes, {len(design.labels)} regressors"
    tables = [wording.runs_table(inputs.scans), efficiency_table(design, inputs.contrasts)]
    wording.print_plan("glm", entities, size, *tables, *collinearity_tables(design))


def _map_blocks(
    model: FittedModel,
    contrasts: Sequence[DesignContrast],
    z_maps: Mapping[str, Floats],
    meshes: MeshFiles,
) -> list[Block]:
    from bidsapp.report.maps import Z_THRESHOLD, Brain, peak_of

    mean = model.mean, "the mean BOLD image"
    brain = Brain(model.locations, template_space(model.entities), meshes, mean)
    rows: list[list[object]] = []
    places: list[Place | None] = []
    figures: list[Block] = []
    for contrast in contrasts:
        name = contrast.name
        if contrast.weights is None:
            rows.append([name, contrast.reason, None, None, None, None, None])
            places.append(None)
            continue
        z, statistic = z_maps[name], "t"
        if contrast.joint or len(contrast.weights) > 1:
            z, statistic = np.maximum(z, 0), "F"  # only a large F is evidence
        # The degrees of freedom are the same everywhere, so one location is enough to find them.
        dof = ", ".join(map(show, np.atleast_1d(contrast.test(model.fit.at([0])).dof)))
        peak = peak_of(model.locations, z)
        beyond = int((np.abs(z) >= Z_THRESHOLD).sum())
        rows.append([name, contrast.expression, statistic, dof, *peak, beyond])
        places.append(brain.peak_place(name, z))
        if len(figures) < 2 * _MOST_FIGURES:
            figures += [
                Heading(f"Map of {name}"),
                brain.figure(z, f"{name}, uncorrected.", name=name),
            ]
    at = "At" if model.locations.grid.layout else "At (mm)"
    caption, freedom = "Each contrast's peak.", "Degrees of freedom"
    if model.fit.spectrum is not None:
        caption, freedom = f"{caption} {_EFFECTIVE_DOF}", "Effective degrees of freedom"
    header = ["Contrast", "Definition", "Test", freedom, "Peak z", at]
    past = f"{wording.location_word(model.locations).capitalize()} past {Z_THRESHOLD}"
    table = Table(caption, [*header, past], rows, places)
    if len(z_maps) > _MOST_FIGURES:
        figures.insert(0, Paragraph(f"The first {_MOST_FIGURES} are drawn."))
    return [Heading("Contrasts"), table, *figures]


def _residual_blocks(model: FittedModel, inputs: GlmInputs, data: Matrix) -> list[Block]:
    """Show the residuals at a sample of the locations, over time and by frequency."""
    from bidsapp.methods.residuals import residual_spectrum, standardised_residuals
    from bidsapp.report.residuals import carpet_figure, spectrum_figure

    noisy = np.flatnonzero(model.fit.variance > 0)
    if not len(noisy):
        return []
    # At random, since every nth voxel could fall on a few planes.
    sample = np.sort(np.random.default_rng(0).permutation(noisy)[:_RESIDUALS_SAMPLED])
    fit, data = model.fit.at(sample), data[:, sample]
    trs = {scan.timing.tr for scan in inputs.scans}
    tr = trs.pop() if len(trs) == 1 else None
    return [
        Heading("Residuals"),
        carpet_figure(standardised_residuals(fit, data), inputs.design.run_lengths),
        spectrum_figure(residual_spectrum(fit, data), tr, bool(fit.arma.any())),
    ]


def _curve_blocks(model: FittedModel, inputs: GlmInputs) -> list[Block]:
    """Draw each condition's estimated HRF at the location where its F is largest."""
    from bidsapp.report.canvas import short
    from bidsapp.report.curves import response_figure
    from bidsapp.report.maps import peak_of

    fit, design = model.fit, inputs.design
    curves = {}
    for condition in inputs.conditions[:_MOST_FIGURES]:
        f = f_test(fit, np.eye(len(design.labels))[design.slices[condition.name]]).f
        response = condition.response
        seconds = float(response.stop - response.start + np.median(condition.events.durations))
        step = seconds / _POINTS_IN_A_CURVE
        lags, weights = curve_contrasts(condition, inputs.scans, design, step)
        curve = t_test(fit.at([int(np.nan_to_num(f).argmax())]), weights)
        title = f"{short(condition.name)}\nat {peak_of(model.locations, f)[1]}"
        curves[title] = lags, curve.effect[:, 0], np.sqrt(curve.variance[:, 0])
    return [Heading("Response curves"), response_figure(curves, model.units)]


def _design_blocks(inputs: GlmInputs, fd_threshold: float | None) -> list[Block]:
    from bidsapp.report import design as figures

    scans, design = inputs.scans, inputs.design
    displacements = [scan.displacement for scan in scans]
    blocks: list[Block] = [
        Heading("Runs and censored volumes"),
        wording.runs_table(scans),
        figures.motion_figure(displacements, [scan.keep for scan in scans], fd_threshold),
        Heading("Design matrix and collinearity"),
        figures.design_figure(design),
    ]
    if design.columns_of("signal").any():
        blocks.append(figures.correlation_figure(design))
    blocks += figures.collinearity_tables(design)
    return [*blocks, efficiency_table(design, inputs.contrasts)]


def _methods(model: FittedModel, inputs: GlmInputs, options: GlmOptions) -> str:
    """Give the methods paragraph."""
    count = len(inputs.scans)
    runs = "One run was analysed in a" if count == 1 else f"The {count} runs were analysed in one"
    sentences = [
        f"{runs} general linear model by boldalign {__version__}, which follows AFNI's "
        "3dDeconvolve (Cox 1996).",
        wording.cleaning_sentences(inputs.scans, options.cleaning, model.units),
        wording.model_sentences(inputs.conditions, options.regression),
    ]
    if tested := [x for x in inputs.contrasts if x.weights is not None]:
        named = [x.name if x.name == x.expression else f"{x.name} ({x.expression})" for x in tested]
        sentences.append(f"Contrasts were estimated for {wording.in_prose(named)}.")
    if model.fit.spectrum is not None:
        sentences.append(_SPECTRAL_METHODS)
    if model_file := options.selection.model:
        sentences.append(f"The model is that of the BIDS Stats Models file {model_file.name}.")
    for trials in inputs.trial_models:
        sentences.append(DESCRIPTIONS[trials.method])
    return " ".join(sentences)


def fit_section(
    model: FittedModel,
    inputs: GlmInputs,
    data: Matrix,
    z_maps: Mapping[str, Floats],
    options: GlmOptions,
) -> Section:
    """Report a fit to `data` (time, location): its maps, curves, residuals, runs and design."""
    design, noise = inputs.design, options.regression.noise
    overview = (
        f"{len(model.locations)} {wording.location_word(model.locations)}, {design.keep.sum()} "
        f"volumes, {len(design.labels)} regressors and {model.fit.dof} residual degrees of "
        f"freedom. Unit of effect: {model.units}. Noise model: {noise}"
    )
    if noise != "ols":
        overview += (
            ". Prewhitening allowed for a median correlation of "
            f"{np.median(model.fit.autocorrelation):z.2f} between the noise of successive volumes"
        )
    maps = _map_blocks(model, inputs.contrasts, z_maps, inputs.scans[0].run.meshes)
    blocks = [Paragraph(f"{overview}."), *maps]
    has_basis_set = any(condition.response.size > 1 for condition in inputs.conditions)
    if inputs.conditions and (has_basis_set or "curves" in options.save):
        blocks += _curve_blocks(model, inputs)
    blocks += _residual_blocks(model, inputs, data)
    blocks += _design_blocks(inputs, options.cleaning.fd_threshold)
    title = wording.section_title("First level", model.entities)
    return Section(title, blocks, _methods(model, inputs, options))


def reuse_section(
    model: FittedModel,
    contrasts: Sequence[DesignContrast],
    z_maps: Mapping[str, Floats],
    meshes: MeshFiles,
) -> Section:
    """Report the contrasts that were tested on a saved fit."""
    blocks = _map_blocks(model, contrasts, z_maps, meshes)
    blocks.append(efficiency_table(model.fit.design, contrasts))
    return Section(wording.section_title("Contrasts from the saved fit", model.entities), blocks)
