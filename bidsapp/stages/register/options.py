"""The register stage's choices."""

import re
from argparse import ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.flags import flag
from bidsapp.options.selection import Selection
from bidsapp.options.stage import StageOptions

# What --register-slice means with no value, and the default of --reference.
CENTRE, TEMPLATE = "centre", "template"
# The two kinds of template, between which the default chooses.
MEAN, ITERATED = "mean", "iterated"
# The options that only the affine model in a region reads.
AFFINE_ONLY = (
    *("sampler", "register_posterior", "register_criterion", "register_max_shift"),
    *("register_max_scale", "register_max_deformation", "register_lambda_transform"),
    *("register_lambda_intensity", "register_chains", "register_draws"),
)


def _slice(text: str) -> str:
    if not re.fullmatch(rf"{CENTRE}|\d{{1,9}}|[xyz]=[+-]?\d{{1,9}}(\.\d*)?", text, re.ASCII):
        raise ArgumentTypeError(f"{text!r} is neither a slice's index, as in 23, nor as in z=54")
    return text


def _entity(text: str) -> str:
    if not re.fullmatch(r"(task|ses|run|acq|dir|desc)-[A-Za-z0-9+]+", text):
        raise ArgumentTypeError(f"{text!r} is not task-, ses-, run-, acq-, dir- or desc-LABEL")
    return text


@dataclass(frozen=True, kw_only=True)
class RegisterOptions(StageOptions):
    """The register stage's flags. None leaves a choice to the method's default."""

    cleaning: CleaningOptions
    roi: str | None = flag(
        None,
        "fit an affine transform in this region: X,Y,Z,RADIUS in mm, a mask file, or a "
        "TemplateFlow ATLAS:LABEL (default: warp the whole mask)",
        metavar="REGION",
    )
    register_contrast: tuple[str, ...] = flag(
        (),
        "the contrasts whose maps estimate the transform, or one with --roi; do not test "
        "these afterwards",
        metavar="NAME",
    )
    register_on: tuple[str, ...] = flag(
        (),
        "estimate it from these maps or runs only, as in task-localizer, ses-1 or run-1",
        type=_entity,
        metavar="ENTITY-LABEL",
    )
    register_from: Path | None = flag(
        None,
        "estimate it from the maps in this dataset, such as glm's output for a localizer",
        metavar="DIR",
    )
    register_slice: str | None = flag(
        None,
        "register one slice in 2D: an index on the third axis, from 0, or a position such as "
        "z=54; alone, the axial slice through the region's centre (default: 3D)",
        nargs="?",
        const=CENTRE,
        type=_slice,
        metavar="SLICE",
    )
    register_bold: bool = flag(False, "also apply the transform to the BOLD runs")
    sampler: Literal["builtin", "cmdstan"] | None = flag(None, "what runs NUTS (default: builtin)")
    register_posterior: Literal["anatomical", "calibrated", "published"] | None = flag(
        None,
        "anatomical (the default) shrinks the transform towards the identity; published is "
        "the paper's, centred on the best match; calibrated is that with wider intervals",
    )
    register_criterion: Literal["plain", "robust"] | None = flag(
        None, "the photometric error that ranks matches of landmarks (default: plain)"
    )
    register_max_shift: float | None = flag(
        None,
        "how far to search for the region (default: 30)",
        type=values.number(0, above=True),
        metavar="MM",
    )
    register_max_scale: float | None = flag(
        None, "most scaling (default: 1.5)", type=values.number(1, above=True), metavar="FACTOR"
    )
    register_max_deformation: float | None = flag(
        None,
        "most scaling and rotation in all (default: 1.5)",
        type=values.number(0, above=True),
        metavar="ALPHA",
    )
    register_lambda_transform: tuple[float, ...] | None = flag(
        None,
        "the weights to try for the prior of the transform, with the calibrated or "
        "published posterior (default: 1 15 40 70 110)",
        nargs="+",
        type=values.number(0, above=True),
        metavar="LAMBDA",
    )
    register_lambda_intensity: tuple[float, ...] | None = flag(
        None,
        "the weights to try for the prior of the intensity, with the calibrated or "
        "published posterior (default: 0.01 1 10 20)",
        nargs="+",
        type=values.number(0, above=True),
        metavar="LAMBDA",
    )
    register_chains: int | None = flag(
        None, "chains of the final fit (default: 4)", type=values.whole(3), metavar="N"
    )
    register_draws: int | None = flag(
        None, "draws in each of them (default: 1000)", type=values.whole(100), metavar="N"
    )
    reference: str | None = flag(
        None,
        "what register and sync align to: a participant's label, an image (register), "
        "'representative' (sync), or 'template' for one built from the group, which in "
        "register is 'mean' or, with --roi, may be 'iterated' (default: template)",
        metavar="LABEL_OR_FILE",
        heading=Selection.heading,
    )
