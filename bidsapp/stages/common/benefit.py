"""Whether an alignment helped, as `register` stores it and `secondlevel` sums it up."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

# The sidecar's key, and the two kinds of data that a score can rest on.
BENEFIT = "Benefit"
HELD_OUT, CROSS_VALIDATED = "held-out", "cross-validated"

HOW_TO_READ = (
    "A score is the correlation of a participant's untouched map with the other participants' "
    "mean: as it lies, smoothed by the width that suits this participant best, or carried through "
    "the alignment. Variance kept is the share of the participant's own maps that survives the "
    "blur of smoothing or resampling."
)
NOT_KNOWN = (
    "Whether the alignment helped is not known. That needs maps of another task or session, both "
    "of the participants and of those whom their reference is made of."
)
FLATTERED = (
    "No independent maps could be scored, so the warp was fitted again to half of its own data and "
    "scored on the rest. The halves may share noise, so these scores are less trustworthy than "
    "those of another task or session."
)


def _key(name: str) -> str:
    return name.title().replace("_", "")


@dataclass(frozen=True)
class BenefitScores:
    """One participant's scores, or their mean. See `methods.warp.Benefit`.

    Attributes
    ----------
    data : str
        `HELD_OUT` or `CROSS_VALIDATED`.
    unaligned, smoothed, aligned : float
        The scores with nothing done, with the best smoothing, and with the alignment.
    smoothing_width : float
        That smoothing's full width at half maximum, in mm.
    smoothed_variance_kept, variance_kept : float
        The share of the maps' variance that the smoothing and the alignment keep.
    """

    data: str
    unaligned: float
    smoothed: float
    aligned: float
    smoothing_width: float
    smoothed_variance_kept: float
    variance_kept: float

    @classmethod
    def from_sidecar(cls, metadata: Mapping[str, Any]) -> "BenefitScores | None":
        """Read the scores of a registered map, if its sidecar has them."""
        stored = metadata.get(BENEFIT)
        if not isinstance(stored, dict):
            return None
        data, *numbers = (stored.get(_key(field.name)) for field in fields(cls))
        scores = [float(x) for x in numbers if isinstance(x, int | float)]
        return cls(str(data), *scores) if len(scores) == len(numbers) else None

    def for_sidecar(self) -> dict[str, Any]:
        """Give the value of the sidecar's key."""
        return {"Helped": self.helped, **{_key(name): x for name, x in vars(self).items()}}

    @property
    def beats_smoothing(self) -> bool:
        """Whether the alignment scores above the best smoothing, by more than rounding."""
        return self.aligned > self.smoothed + 1e-6

    @property
    def helped(self) -> bool:
        """Whether it scores above no alignment too."""
        return self.beats_smoothing and self.aligned > self.unaligned + 1e-6

    @property
    def outcome(self) -> str:
        """The answer in a few words, for a title."""
        return "it helped" if self.helped else "it did not help"

    @property
    def verdict(self) -> str:
        """The answer, with its figures."""
        if self.helped:
            answer = "The alignment helped."
        elif self.aligned > self.unaligned + 1e-6:
            answer = "The alignment did not help more than smoothing does."
        else:
            answer = "The alignment did not help."
        return (
            f"{answer} The {self.data} score is {self.aligned:.3f}, against {self.unaligned:.3f} "
            f"unaligned and {self.smoothed:.3f} with the best smoothing "
            f"({self.smoothing_width:.2g} mm). It keeps {self.variance_kept:.0%} of the maps' "
            f"variance, and that smoothing {self.smoothed_variance_kept:.0%}."
        )
