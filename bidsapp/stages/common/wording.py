"""What the reports of all stages on BOLD say about the runs, their cleaning and their model."""

import shlex
from collections.abc import Sequence

from bidsapp.dataset.study import Study
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.regression import RegressionOptions
from bidsapp.report.blocks import Table
from bidsapp.stages.common.conditions import Condition
from bidsapp.stages.common.scans import Scan, polynomial_order
from bidsapp.stages.common.series import PERCENT

COX_1996 = (
    "Cox RW (1996). AFNI: software for analysis and visualization of functional magnetic "
    "resonance neuroimages. Computers and Biomedical Research 29:162-173."
)
_RESPONSES = {
    "spm": (
        "Friston et al. 1998",
        "Friston KJ, Fletcher P, Josephs O, Holmes A, Rugg MD, Turner R (1998). Event-related "
        "fMRI: characterizing differential responses. NeuroImage 7:30-40.",
    ),
    "glover": (
        "Glover 1999",
        "Glover GH (1999). Deconvolution of impulse response in event-related BOLD fMRI. "
        "NeuroImage 9:416-429.",
    ),
}
_NOISE = {
    "ols": "by ordinary least squares, which ignores serial correlation",
    "ar1": "by generalised least squares, with AR(1) noise estimated in each voxel by REML",
    "arma": "by generalised least squares, with ARMA(1,1) noise estimated in each voxel by REML, "
    "as in AFNI's 3dREMLfit (Cox 1996)",
    "spectral": "by generalised least squares, with ARMA(1,1) noise estimated in each voxel by "
    "REML on a coarse grid",
}


def runs_table(scans: Sequence[Scan]) -> Table:
    return Table(
        "Runs",
        ["Run", "Image", "TR (s)", "Volumes", "Censored", "Confounds"],
        [
            [
                i + 1,
                scan.name,
                f"{scan.timing.tr:g}",
                f"{scan.window.start}:{scan.window.stop}",
                int((~scan.keep).sum()),
                len(scan.confounds),
            ]
            for i, scan in enumerate(scans)
        ],
    )


def cleaning_sentences(scans: Sequence[Scan], cleaning: CleaningOptions, units: str) -> str:
    """Say what was done to the data, as it was done."""
    sentences = []
    if dropped := sum(scan.image.count - len(scan.window) for scan in scans):
        sentences.append(f"In all, {dropped} volumes were dropped from the ends of the runs.")
    if cleaning.smoothing:
        sentences.append(f"Images were smoothed by a Gaussian of {cleaning.smoothing:g} mm FWHM.")
    if units == PERCENT:
        sentences.append("Each voxel was scaled to a mean of 100 in each run.")
    order = polynomial_order(scans, cleaning)
    parts = [f"Legendre polynomials up to order {order}"] if order >= 0 else []
    if names := list(dict.fromkeys(name for scan in scans for name in scan.confounds)):
        parts.append(f"the confounds {', '.join(names)}")
    if parts:
        sentences.append(f"Each run's baseline comprised {' and '.join(parts)}.")
    if censored := sum(int((~scan.keep).sum()) for scan in scans):
        limit = cleaning.fd_threshold
        rule = f", including all with a framewise displacement above {limit:g} mm" if limit else ""
        total = sum(len(scan.keep) for scan in scans)
        sentences.append(f"Of {total} volumes, {censored} were censored{rule}.")
    return " ".join(sentences)


def model_sentences(
    conditions: Sequence[Condition], model: RegressionOptions
) -> tuple[str, list[str]]:
    """Say how the events were modelled, with the references."""
    by_response: dict[str, list[str]] = {}
    for each in conditions:
        by_response.setdefault(each.response.name, []).append(each.name)
    sentences, references = [], [COX_1996]
    for response, names in by_response.items():
        cited, reference = _RESPONSES.get(response.split()[0], ("Cox 1996", COX_1996))
        sentences.append(
            f"The response to {', '.join(names)} was modelled as {response} ({cited})."
        )
        references.append(reference)
    if model.modulate:
        kind = "centred on their means" if model.modulation == "AM2" else "as given"
        sentences.append(f"Amplitudes were modulated by {', '.join(model.modulate)}, {kind}.")
    if model.onset_shift:
        sentences.append(f"Onsets were shifted by {model.onset_shift:g} s.")
    sentences.append(f"The model was fitted {_NOISE[model.noise]}.")
    return " ".join(sentences), references


def command_for(study: Study, level: str, stage: str) -> str:
    """The command that makes a missing input, for an error message."""
    chosen = study.selection
    derivatives = ["--derivatives", *chosen.derivatives] if chosen.derivatives else []
    words = ["boldalign", chosen.bids_dir, chosen.output_dir, level, "--stages", stage]
    return shlex.join(str(word) for word in [*words, *derivatives])
