"""The affine fit in a region: its settings, the Bayesian registration, and doubts about it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from bidsapp.errors import DataError, MissingInputError, listing
from bidsapp.messages import inform, progress, warn
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.errors import MethodError
from bidsapp.methods.grids import mean_displacement
from bidsapp.methods.mirroring import mirror_maps
from bidsapp.methods.registration import (
    Registration,
    Resampler,
    Settings,
    build_template,
    compiled_program,
    make_resampler,
    register,
)
from bidsapp.stages.common.faults import explained
from bidsapp.stages.register.domain import Domain, read_onto
from bidsapp.stages.register.inputs import MapReader, ParticipantMaps
from bidsapp.stages.register.options import RegisterOptions

# Another match is a close rival if its error is below this multiple of the best one's.
_CLOSE_RIVAL = 1.25


@dataclass(frozen=True, eq=False)
class AffineResult:
    """One participant's registration.

    Attributes
    ----------
    domain : Domain
        The volume or slice, whose shape the two maps have.
    settings : Settings
        Those of the fit.
    reference, own : array
        The reference's map and the participant's, with NaN where they have no data.
    members : sequence of str
        The labels of the participants that the reference is made of.
    fit : Registration or None
        None for the participant who is the reference.
    """

    domain: Domain
    settings: Settings
    reference: Floats
    own: Floats
    members: Sequence[str]
    fit: Registration | None
    _last: list[tuple[Bools, Resampler]] = field(default_factory=list)

    @property
    def transform(self) -> Floats:
        """The homogeneous matrix from the reference to the participant, in the domain's mm."""
        return self.fit.transform if self.fit else np.eye(self.own.ndim + 1)

    @property
    def displacement(self) -> float:
        """How far the transform moves the region's voxels, on average, in mm."""
        return mean_displacement(self.transform, self.domain.region, self.domain.affine)

    def resampler(self, present: Bools) -> Resampler:
        """Prepare to krige maps that have the `present` voxels onto the reference's region."""
        # The last one is kept, as a participant's maps mostly lack the same voxels.
        if not (self._last and np.array_equal(self._last[0][0], present)):
            region, affine = self.domain.region, self.domain.affine
            kriging_range = self.fit.ranges[1] if self.fit else 1.0
            made = make_resampler(self.transform, present, region, affine, kriging_range)
            self._last[:] = [(present, made)]
        return self._last[0][1]


def affine_settings(options: RegisterOptions) -> Settings:
    """Turn the flags into the method's settings, and compile CmdStan's program if it is wanted."""
    flags = {name.removeprefix("register_"): value for name, value in vars(options).items()}
    names = [each.name for each in fields(Settings) if flags.get(each.name) is not None]
    settings = Settings(**{name: flags[name] for name in names}, seed=options.running.random_seed)
    lambdas = [f"--register-{name.replace('_', '-')}" for name in names if "lambda" in name]
    if lambdas and settings.posterior == "anatomical":
        warn(
            f"The anatomical posterior has no lambdas, so it ignores {listing(lambdas)}. For the "
            "paper's prior, add --register-posterior calibrated."
        )
    if settings.sampler == "cmdstan" and not options.running.dry_run:
        try:
            compiled_program(settings.posterior)  # once, before the jobs
        except MethodError as error:
            raise MissingInputError(str(error)) from None
    return settings


def _register(
    reference: Floats, own: Floats, domain: Domain, settings: Settings, threads: int
) -> Registration:
    pairs = len(set(settings.lambda_transform)) * len(set(settings.lambda_intensity))
    trials = pairs if pairs > 1 and settings.posterior != "anatomical" else 0
    region, affine = domain.region, domain.affine
    with progress("sampling", trials + 1, "fits") as advance:
        fit = register(reference, own, region, affine, settings, threads=threads, progress=advance)
    if fit.problems:  # the paper would drop this participant, which biases a group test
        identity, before = np.eye(own.ndim + 1), fit.similarity[0]
        fit = replace(fit, transform=identity, reverse=identity, similarity=(before, before))
    if len(domain.axes) == 2:  # the method calls any plane's axes x and y
        axes = dict(zip("xy", domain.axes, strict=True))
        names = (re.sub(r"(?<=_)[xy]$", lambda axis: axes[axis[0]], name) for name in fit.names)
        fit = replace(fit, names=tuple(names))
    return fit


def _warn_of_doubts(fit: Registration, settings: Settings, region: Bools) -> None:
    if fit.trials and all(trial.problems for trial in fit.trials):
        warn("No trial of the lambdas converged, so the strongest were taken, not the best.")
    if fit.prior.source == "intensity":
        inform(f"the prior comes from an intensity search, because {fit.prior.reason}")
    # The anatomical posterior counts the participant's voxels, which a transform changes in number.
    lost = int(region.sum()) - fit.voxels[0]
    if lost and settings.posterior != "anatomical":
        inform(f"{lost} of the region's voxels are left out of the fit, at the edge of the data")
    if fit.prior.rival < _CLOSE_RIVAL:
        warn(
            "Another part of this participant's map matches about as well, with "
            f"{fit.prior.rival:.2f} times the error. The intervals describe the chosen match only. "
            "A larger --roi or a smaller --register-max-shift would make the choice surer."
        )
    width = np.ptp(fit.interval()[:, : region.ndim], axis=0).max()  # the shifts come first
    if width > settings.max_shift:
        warn(
            f"A shift's 95% interval is {width:.0f} mm wide, so the maps hardly decide the "
            "transform. A larger --roi may help."
        )
    if not fit.converged:
        warn(
            f"The registration is doubtful: {'; '.join(fit.problems)}. The participant keeps their "
            "anatomical alignment (the identity), and stays in group tests. Look at the report; a "
            "larger --roi or a stronger contrast may help."
        )


def _read_reference(
    maps: ParticipantMaps, reader: MapReader, own: Floats, settings: Settings
) -> tuple[Floats, list[str]]:
    """Give the reference's map, and the labels of the participants that it is made of.

    A template is built of the others' maps, read one at a time: those that vary, and cover over
    half as much of the region as this participant's `own` map does.
    """
    reference, region = maps.reference, reader.domain.region
    covered = np.isfinite(own[region]).sum()
    if reference.path:
        return reader.take(read_onto(reference.path, reader.like, linear=True)), []
    if not reference.template:
        return reader.combined(*reference.participants.values()), list(reference.participants)
    for label, why in reference.stale.items():
        warn(f"The template leaves out the stale results of sub-{label}, {why}.", about=[label])
    used: list[str] = []

    def members() -> Iterator[Floats]:
        for label, theirs in maps.others.items():
            values = reader.combined(theirs)
            inside = values[region & np.isfinite(values)]
            if 2 * len(inside) > covered and np.ptp(inside):
                used.append(label)
                yield values
        if unusable := [f"sub-{label}" for label in maps.others if label not in used]:
            warn(f"The template leaves out {listing(unusable)}, for too little data in the region.")

    return build_template(members(), region, reader.domain.affine, settings, anchor=own), used


def fit_affine(
    maps: ParticipantMaps,
    reader: MapReader,
    saved: tuple[Floats, list[str]] | None,
    settings: Settings,
    threads: int,
) -> AffineResult:
    """Register the participant's map in the region.

    `saved` is a saved template with its members. Without one, the reference is read or built.
    """
    domain, own = reader.domain, reader.combined(maps.sources)
    if not np.isfinite(own[domain.region]).any():
        raise DataError(f"{reader.like.path} has no data in the {domain.description}. Check --roi.")
    with explained(
        f"{reader.like.path} cannot be registered to the {maps.reference.description} in the "
        f"{domain.description}."
    ):
        reference, members = saved or _read_reference(maps, reader, own, settings)
        fit = None if maps.is_reference else _register(reference, own, domain, settings, threads)
    if fit:
        _warn_of_doubts(fit, settings, domain.region)
    return AffineResult(domain, settings, reference, own, members, fit)


def fit_mirrored_affine(result: AffineResult, threads: int) -> AffineResult:
    """Register the participant's mirror image as their map was, for a group test's sign flips."""
    if not result.fit:
        return result
    domain, reference, own = result.domain, result.reference, result.own
    everywhere = np.ones(own.shape, dtype=bool)
    image = mirror_maps(own.ravel(), reference.ravel(), everywhere, domain.affine)
    image = image.reshape(own.shape).astype(float)
    try:
        fit = _register(reference, image, domain, result.settings, threads)
    except MethodError:  # its best match lies off the data, which is as doubtful as a fit can be
        fit = replace(result.fit, transform=np.eye(own.ndim + 1))
    return AffineResult(domain, result.settings, reference, image, result.members, fit)
