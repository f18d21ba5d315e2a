"""What the stages' reports, dry runs and errors say alike: about runs, cleaning and the model."""

import shlex
from collections.abc import Iterable, Mapping, Sequence

from bidsapp.dataset.geometry import Grid, Locations
from bidsapp.dataset.study import Study
from bidsapp.dataset.surfaces import cortical_vertices
from bidsapp.derivatives.names import stem
from bidsapp.errors import MissingInputError, listing
from bidsapp.methods.responses import Response
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.regression import RegressionOptions
from bidsapp.report.blocks import Table, as_text
from bidsapp.stages.common.conditions import Condition
from bidsapp.stages.common.scans import Scan, confound_names, polynomial_order
from bidsapp.stages.common.series import PERCENT

_HRFS = {
    "spm": "SPM's canonical HRF{} (Friston et al. 1998)",
    "glover": "Glover's HRF{} (Glover 1999)",
}
_DERIVATIVES = ("", " and its time derivative", " and its time and dispersion derivatives")
_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_ENTITY_WORDS = {
    "ses": "session {}",
    "acq": "acquisition {}",
    "ce": "contrast agent {}",
    "rec": "reconstruction {}",
    "dir": "phase encoding {}",
    "hemi": "hemisphere {}",
    "space": "{} space",
    "res": "resolution {}",
    "den": "density {}",
    "seg": "atlas {}",
    "feature": "feature {}",
    "desc": "{}",
}
_NOISE = {
    "ols": "by ordinary least squares, which ignores serial correlation",
    "ar1": "by generalised least squares, with AR(1) noise estimated for each series by REML",
    "arma": "by generalised least squares, with ARMA(1,1) noise estimated for each series by REML, "
    "as in AFNI's 3dREMLfit (Cox 1996)",
    "spectral": "by generalised least squares, with ARMA(1,1) noise estimated for each series by "
    "REML on a coarse grid",
}


def section_title(heading: str, entities: Mapping[str, str]) -> str:
    """Title a section in words, as in "Decoding: task faces, session 1, T1w space"."""
    pairs = (part.partition("-")[::2] for part in stem(entities).split("_"))
    words = [
        _ENTITY_WORDS.get(key, f"{key} {{}}").format(value)
        for key, value in pairs
        if value and key != "sub"
    ]
    return f"{heading}: {', '.join(words)}" if words else heading


def in_prose(items: Iterable[object]) -> str:
    """Join items for a paper, as in "a, b and c". Unlike `listing`, it leaves none out."""
    *others, last = [str(item) for item in items] or ["none"]
    return f"{', '.join(others)} and {last}" if others else last


def location_word(locations: Locations) -> str:
    """Say what the locations are, in the plural."""
    layout = locations.grid.layout
    if layout is None:
        return "voxels"
    if layout.kind == "gifti":
        return "vertices"
    return "greyordinates" if hasattr(layout.detail, "vertex") else "parcels"


def how_many_pass(passing: int, total: int, things: str) -> str:
    """Start a finding, as in "1 of 29,853 voxels passes" or "None of 12 regions pass"."""
    count = f"{passing:,}" if passing else "None"
    verb = "passes" if passing == 1 else "pass"
    return f"{count} of {total:,} {things} {verb}"


def print_plan(stage: str, entities: Mapping[str, str], summary: str, *tables: Table) -> None:
    """Print what a job would do, for `--dry-run`."""
    print(f"{stage} {stem(entities)}: {summary}", *map(as_text, tables), sep="\n", end="\n\n")


def runs_table(scans: Sequence[Scan]) -> Table:
    """Tabulate each run's TR, volumes, and counts of censored volumes and confounds."""
    rows = []
    for number, scan in enumerate(scans, 1):
        tr = f"{scan.timing.tr:g}"
        volumes = f"{scan.window.start}:{scan.window.stop}"
        rows.append([number, scan.name, tr, volumes, int((~scan.keep).sum()), len(scan.confounds)])
    return Table("Runs", ["Run", "Image", "TR (s)", "Volumes", "Censored", "Confounds"], rows)


def surface_in_words(grid: Grid, space: str | None) -> str:
    """Name the mesh of CIFTI or GIFTI data, as in "the fsLR 32k surface". Others give ""."""
    hemispheres = list(cortical_vertices(grid).values())
    if not hemispheres:
        return ""
    count = hemispheres[0].count
    if space in ("fsnative", "T1w"):
        mesh = "the participant's own cortical surface"
    elif space in ("fsLR", "fsaverage") and count >= 1000:
        # A CIFTI file's den counts greyordinates, so the mesh is named by its vertices.
        mesh = f"the {space} {count / 1000:.0f}k surface ({count:,} vertices per hemisphere)"
    elif space:
        mesh = f"the {space} surface ({count:,} vertices per hemisphere)"
    else:
        mesh = "the cortical surface"
    has_voxels = sum(len(each.indices) for each in hemispheres) < grid.size
    subcortex = " and in subcortical voxels, as CIFTI greyordinates" if has_voxels else ""
    return mesh + subcortex


def cleaning_sentences(scans: Sequence[Scan], cleaning: CleaningOptions, units: str) -> str:
    """Say for the methods paragraph how the runs were sampled, scaled, denoised and censored."""
    sentences = []
    if surface := surface_in_words(scans[0].image.grid, scans[0].run.bold.entities.get("space")):
        sentences.append(f"The BOLD series were sampled on {surface}.")
    if dropped := sum(scan.image.count - len(scan.window) for scan in scans):
        total = sum(scan.image.count for scan in scans)
        sentences.append(f"Trimming the runs' ends removed {dropped} of their {total} volumes.")
    if cleaning.smoothing and scans[0].image.grid.layout:
        sentences.append(
            f"Series were smoothed by a Gaussian of {cleaning.smoothing:g} mm FWHM, geodesic on "
            "the cortical surface and within each structure (Glasser et al. 2013)."
        )
    elif cleaning.smoothing:
        sentences.append(f"Images were smoothed by a Gaussian of {cleaning.smoothing:g} mm FWHM.")
    if units == PERCENT:
        sentences.append("Each time series was scaled to a mean of 100 in each run.")
    order = polynomial_order(scans, cleaning)
    parts = []
    if order >= 0:
        parts.append(f"Legendre polynomials up to order {order}" if order else "a constant")
    names = list(confound_names(scans))
    if set(_MOTION) <= set(names):
        parts.append("the six motion parameters")
        names = [name for name in names if name not in _MOTION]
    if names:
        parts.append(f"the confound{'s' * (len(names) > 1)} {in_prose(names)}")
    if parts:
        sentences.append(f"Each run's baseline comprised {in_prose(parts)}.")
    if censored := sum(int((~scan.keep).sum()) for scan in scans):
        limit = cleaning.fd_threshold
        rule = f", including all with a framewise displacement above {limit:g} mm" if limit else ""
        total = sum(len(scan.keep) for scan in scans)
        sentences.append(f"Censoring removed {censored} of the {total} volumes{rule}.")
    return " ".join(sentences)


def _hrf_in_words(response: Response) -> str:
    family = response.name.split()[0]
    if family in _HRFS:
        return _HRFS[family].format(_DERIVATIVES[response.size - 1])
    return f"the response model {response.name} (Cox 1996)"


def model_sentences(conditions: Sequence[Condition], regression: RegressionOptions) -> str:
    """Say how the events were modelled, and the model fitted."""
    names_by_hrf: dict[str, list[str]] = {}
    for condition in conditions:
        names_by_hrf.setdefault(_hrf_in_words(condition.response), []).append(condition.name)
    sentences = []
    for hrf, names in names_by_hrf.items():
        sentences.append(f"Events of {in_prose(names)} were modelled with {hrf}.")
    if regression.modulate:
        kind = "centred on their means" if regression.modulation == "AM2" else "as given"
        sentences.append(f"Amplitudes were modulated by {in_prose(regression.modulate)}, {kind}.")
    if regression.onset_shift:
        sentences.append(f"Onsets were shifted by {regression.onset_shift:g} s.")
    sentences.append(f"The model was fitted {_NOISE[regression.noise]}.")
    return " ".join(sentences)


def command_for(study: Study, stage: str) -> str:
    """The participant-level command that makes a missing input, for an error message."""
    selection = study.selection
    derivatives = ["--derivatives", *selection.derivatives] if selection.derivatives else []
    words = ["boldalign", selection.bids_dir, selection.output_dir, "participant"]
    return shlex.join(str(word) for word in [*words, "--stages", stage, *derivatives])


def none_found(study: Study, what: str, command: str) -> MissingInputError:
    """Make the error for a study that has none of `what`, which the `command` would make."""
    return MissingInputError(
        f"There are no {what}{study.of_whom} in "
        f"{listing(dataset.root for dataset in study.datasets)}. Make them with: {command}"
    )
