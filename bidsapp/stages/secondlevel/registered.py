"""What a test of functionally registered maps does test, and which design would be valid."""

from dataclasses import dataclass

from bidsapp.dataset.maps import is_negligible, shared_noise
from bidsapp.dataset.text import listed
from bidsapp.errors import listing
from bidsapp.messages import warn
from bidsapp.methods.permutation import is_test_of_mean
from bidsapp.stages.secondlevel.analysis import PlannedTest, SecondLevelAnalysis

_AS_MOVED = (
    "The p values test only whether the maps have no effect as they were moved. Moving them can "
    "make an effect where the population has none."
)
_VALID_DESIGN = (
    "For a valid test, register on another task, or on other runs with a --reference made of other "
    "participants, and test the register stage's maps with --registered and --permutations."
)


@dataclass(frozen=True)
class RegisteredNull:
    """The null hypothesis of a test of registered maps, in words.

    Attributes
    ----------
    hypothesis : str
        What the p values test, and why.
    valid_design : str or None
        The design that would test the population's effect, or None if this one does.
    """

    hypothesis: str
    valid_design: str | None = None

    @property
    def text(self) -> str:
        """Both, as one paragraph."""
        return " ".join(filter(None, [self.hypothesis, self.valid_design]))

    def warn_if_invalid(self) -> None:
        """Give it as a warning, unless the design is valid."""
        if self.valid_design:
            warn(self.text)


def can_mirror(analysis: SecondLevelAnalysis, test: PlannedTest) -> bool:
    """Whether the test's sign flips can use mirrored maps."""
    permutes = analysis.inference.permutations and analysis.estimator != "fixed"
    if analysis.within_participant or not permutes:
        return False
    have_mirrors = all(each.mirrored for each in analysis.maps)
    return have_mirrors and is_test_of_mean(analysis.design, test.weights)


def _shared_data(analysis: SecondLevelAnalysis) -> str | None:
    """Say how the tested maps' own noise entered the registration, if it did."""
    if analysis.circular:
        return (
            f"This test is circular: for {listing(analysis.circular, 100)}, the tested map was "
            "also used to estimate the registration. That inflates the statistics even in pure "
            "noise, and no p value here, corrected or not, is valid."
        )
    correlation = shared_noise(analysis.maps)
    if is_negligible(correlation):
        return None
    size = "unknown" if correlation is None else f"= {correlation:.2f}"
    return (
        "The tested maps may share noise with those that estimated the registration (mean r "
        f"{size}), which inflates the statistics."
    )


def _shared_pattern(analysis: SecondLevelAnalysis, mirrored: bool) -> str | None:
    """Say how the participants' stable patterns bias the test, unless its null allows for it."""
    maps = analysis.maps
    also_registered_on = [
        each.contrast
        for each in maps
        if each.contrast in listed(each.metadata.get("RegistrationContrast"))
        # The volumes of a task's runs hold all of its contrasts.
        or each.effect.entities.get("task") in listed(each.metadata.get("RegistrationTasks"))
    ]
    in_reference = any(each.metadata.get("InReference", True) for each in maps)
    if not also_registered_on or (mirrored and not in_reference):
        return None
    text = (
        "The registration was estimated on other runs of the tested contrast, "
        f"{also_registered_on[0]}, and all of a participant's runs share a stable pattern."
    )
    if mirrored:
        text += (
            " The reference is made of the tested participants, so registration strengthens what "
            "their patterns share by chance, which mirrored maps do not allow for."
        )
    return text


def _why_not_mirrored(analysis: SecondLevelAnalysis) -> str:
    if not all(each.mirrored for each in analysis.maps):
        return (
            "not all maps have a mirrored version: an earlier release wrote none, and fits of "
            "registered runs have none"
        )
    if analysis.estimator == "fixed" or not analysis.inference.permutations:
        return "there are no permutations"
    return "this design does not flip the sign of a mean, as a paired test with --within does"


def registered_null(
    analysis: SecondLevelAnalysis, test: PlannedTest, mirrored: bool
) -> RegisteredNull | None:
    """State what a test tests, given whether its sign flips use `mirrored` maps.

    It is None for maps that were not moved, and for a sound combination within a participant.
    """
    if not any(each.moved for each in analysis.maps):
        return None
    if shared := _shared_data(analysis):
        return RegisteredNull(f"{shared} {_AS_MOVED}", _VALID_DESIGN)
    if analysis.within_participant:
        return None
    one_row_each = analysis.size * analysis.repeats == len(analysis.rows)
    if one_row_each and not is_test_of_mean(analysis.design, test.weights):
        return RegisteredNull(
            f"The p values of {test.name!r} test that neither the tested maps nor the data that "
            "estimated the registration depend on it. Participants who are registered less well, "
            "such as a noisier group, can differ for that reason alone.",
            "For a test of the tested maps alone, use the unregistered ones.",
        )
    if shared := _shared_pattern(analysis, mirrored):
        return RegisteredNull(f"{shared} {_AS_MOVED}", _VALID_DESIGN)
    if not mirrored:
        reason = f"The null leaves out the registration, since {_why_not_mirrored(analysis)}."
        return RegisteredNull(f"{reason} {_AS_MOVED}", _VALID_DESIGN)
    return RegisteredNull(
        f"The family-wise p and the FDR of {test.name!r} test that the population has no effect. "
        "Their sign flips include the registration, through each participant's mirrored maps. This "
        "assumes that the reference holds no map of the tested effect from these participants, "
        "also under another name, as a contrast's conditions are. The "
        "uncorrected p and z leave the registration out, and can overstate the evidence."
    )
