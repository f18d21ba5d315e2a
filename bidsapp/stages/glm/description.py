"""What a first-level model is. Flags and model files both become this."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from bidsapp.dataset.runs import RunSet
from bidsapp.dataset.study import Filters
from bidsapp.derivatives.writer import Writer
from bidsapp.methods.design import Design, Term
from bidsapp.stages.common.conditions import Condition
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.glm.compute import FittedModel
from bidsapp.stages.glm.contrasts import DesignContrast
from bidsapp.stages.glm.options import GlmOptions


@dataclass(frozen=True, eq=False)
class Predictors:
    """The runs with their confounds, the events to convolve, and terms that are already columns."""

    scans: Sequence[Scan]
    conditions: Sequence[Condition]
    terms: Sequence[Term] = ()


@dataclass(frozen=True)
class FirstLevel:
    """A first-level model, before it meets a participant's runs.

    Attributes
    ----------
    options : GlmOptions
        The cleaning, the noise model and what to save.
    predictors : callable
        Reads a participant's events and confounds.
    contrasts : callable
        Gives the contrasts' weights on that participant's design.
    names : frozenset of str
        The words that `--synthesize` takes for terms, even where these runs lack them.
    about : mapping
        Further keys for the sidecars.
    denoises : bool
        Whether it may have no conditions. Its residuals are then its result.
    filters : Filters
        The filters that chose the runs.
    write_equivalent : callable or None
        Writes the BIDS Stats Models file that gives the same fit.
    others : sequence of RunSet
        The participant's runs of the task that the model fits apart from these.
    """

    options: GlmOptions
    predictors: Callable[[RunSet, GlmOptions], Predictors]
    contrasts: Callable[[Design], list[DesignContrast]]
    names: frozenset[str] = frozenset()
    about: Mapping[str, Any] = field(default_factory=dict)
    denoises: bool = False
    filters: Filters = field(default_factory=dict)
    write_equivalent: "EquivalentWriter | None" = None
    others: Sequence[RunSet] = ()


EquivalentWriter = Callable[
    [Writer, FittedModel, Sequence[Condition], Sequence[DesignContrast], FirstLevel], None
]
