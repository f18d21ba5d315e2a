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
    """`names` are the terms that someone in the study has, and `about` goes into the sidecars.

    A model that `denoises` may have no conditions; its residuals are then its result.
    `filters` are those that chose the runs. `write_equivalent`, if any, writes the model file
    that gives the same fit.
    """

    options: GlmOptions
    predictors: Callable[[RunSet, GlmOptions], Predictors]
    contrasts: Callable[[Design], list[DesignContrast]]
    names: frozenset[str] = frozenset()
    about: Mapping[str, Any] = field(default_factory=dict)
    denoises: bool = False
    filters: Filters = field(default_factory=dict)
    write_equivalent: "EquivalentWriter | None" = None


EquivalentWriter = Callable[
    [Writer, FittedModel, Sequence[Condition], Sequence[DesignContrast], FirstLevel], None
]
