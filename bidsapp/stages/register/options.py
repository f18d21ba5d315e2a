"""The register stage's choices."""

import re
from argparse import ArgumentParser, ArgumentTypeError
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bidsapp.options import values
from bidsapp.options.cleaning import CleaningOptions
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


@dataclass(frozen=True, kw_only=True)
class RegisterOptions(StageOptions):
    """The register stage's flags. None leaves a choice to the method's default."""

    cleaning: CleaningOptions
    roi: str | None = None
    register_contrast: tuple[str, ...] = ()
    register_on: tuple[str, ...] = ()
    register_from: Path | None = None
    register_slice: str | None = None
    register_bold: bool = False
    sampler: Literal["builtin", "cmdstan"] | None = None
    register_posterior: Literal["anatomical", "calibrated", "published"] | None = None
    register_criterion: Literal["plain", "robust"] | None = None
    register_max_shift: float | None = None
    register_max_scale: float | None = None
    register_max_deformation: float | None = None
    register_lambda_transform: tuple[float, ...] | None = None
    register_lambda_intensity: tuple[float, ...] | None = None
    register_chains: int | None = None
    register_draws: int | None = None
    reference: str | None = None


def _slice(text: str) -> str:
    if not re.fullmatch(rf"{CENTRE}|\d{{1,9}}|[xyz]=[+-]?\d{{1,9}}(\.\d*)?", text, re.ASCII):
        raise ArgumentTypeError(f"{text!r} is neither a slice's index, as in 23, nor as in z=54")
    return text


def _entity(text: str) -> str:
    if not re.fullmatch(r"(task|ses|run|acq|dir|desc)-[A-Za-z0-9+]+", text):
        raise ArgumentTypeError(f"{text!r} is not task-, ses-, run-, acq-, dir- or desc-LABEL")
    return text


def add_flags(parser: ArgumentParser) -> None:
    """Add the stage's own flags."""
    add = parser.add_argument_group("register").add_argument
    positive = values.number(0, above=True)
    add(
        "--roi",
        metavar="REGION",
        help="fit an affine transform in this region: X,Y,Z,RADIUS in mm, a mask file, or a "
        "TemplateFlow ATLAS:LABEL (default: warp the whole mask)",
    )
    add(
        "--register-contrast",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="the contrasts whose maps estimate the transform, or one with --roi; do not test "
        "these afterwards",
    )
    add(
        "--register-on",
        nargs="+",
        action="extend",
        type=_entity,
        metavar="ENTITY-LABEL",
        help="estimate it from these maps or runs only, as in task-localizer, ses-1 or run-1",
    )
    add(
        "--register-from",
        type=values.path,
        metavar="DIR",
        help="estimate it from the maps in this dataset, such as glm's output for a localizer",
    )
    add(
        "--register-slice",
        nargs="?",
        const=CENTRE,
        type=_slice,
        metavar="SLICE",
        help="register one slice in 2D: an index on the third axis, from 0, or a position such as "
        "z=54; alone, the axial slice through the region's centre (default: 3D)",
    )
    add("--register-bold", action="store_true", help="also apply the transform to the BOLD runs")
    add("--sampler", choices=("builtin", "cmdstan"), help="what runs NUTS (default: builtin)")
    add(
        "--register-posterior",
        choices=("anatomical", "calibrated", "published"),
        help="anatomical (the default) shrinks the transform towards the identity; published is "
        "the paper's, centred on the best match; calibrated is that with wider intervals",
    )
    add(
        "--register-criterion",
        choices=("plain", "robust"),
        help="the photometric error that ranks matches of landmarks (default: plain)",
    )
    for name, kind, metavar, what in (
        ("max-shift", positive, "MM", "how far to search for the region (default: 30)"),
        ("max-scale", values.number(1, above=True), "FACTOR", "most scaling (default: 1.5)"),
        ("max-deformation", positive, "ALPHA", "most scaling and rotation in all (default: 1.5)"),
        ("chains", values.whole(3), "N", "chains of the final fit (default: 4)"),
        ("draws", values.whole(100), "N", "draws in each of them (default: 1000)"),
    ):
        add(f"--register-{name}", type=kind, metavar=metavar, help=what)
    for name, default in (("transform", "1 15 40 70 110"), ("intensity", "0.01 1 10 20")):
        add(
            f"--register-lambda-{name}",
            nargs="+",
            type=positive,
            metavar="LAMBDA",
            help=f"the weights to try for the prior of the {name}, with the calibrated or "
            f"published posterior (default: {default})",
        )
