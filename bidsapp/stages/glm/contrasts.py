"""Which contrasts a task gets, and which of them one participant's design can estimate."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.derivatives.names import file_labels
from bidsapp.errors import UsageError, listing
from bidsapp.messages import warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.contrasts import Contrast, parse_contrast
from bidsapp.methods.design import Design
from bidsapp.methods.diagnostics import is_estimable
from bidsapp.methods.errors import MethodError
from bidsapp.methods.inference import FTest, TTest, f_test, t_test
from bidsapp.methods.regression import Fit
from bidsapp.options.regression import RegressionOptions
from bidsapp.options.values import named_items
from bidsapp.stages.common.conditions import term_names
from bidsapp.stages.common.vocabulary import Vocabulary

_DRIFT = "Ort"  # the name of the polynomials' term, as in AFNI


@dataclass(frozen=True)
class TaskContrasts:
    """A task's contrasts by name. With none, each of its `terms` is tested against the baseline."""

    contrasts: Mapping[str, Contrast]
    terms: frozenset[str]


@dataclass(frozen=True, eq=False)
class DesignContrast:
    """A contrast as weights on one participant's design.

    Attributes
    ----------
    name, label : str
        What the user calls it, and what file names do.
    expression : str
        Its definition, as text.
    weights : array (row, regressor) or None
        None if this design cannot estimate it.
    reason : str
        Why it cannot.
    joint : bool
        Whether it is an F test even if it has one row.
    """

    name: str
    label: str
    expression: str
    weights: Floats | None
    reason: str = ""
    joint: bool = False

    def test(self, fit: Fit) -> TTest | FTest:
        """Test it at every location: by t if it has one row, and else by F."""
        assert self.weights is not None
        if self.joint or len(self.weights) > 1:
            return f_test(fit, self.weights)
        return t_test(fit, self.weights[0])


def _parse_for_task(texts: Mapping[str, str], terms: Collection[str]) -> dict[str, Contrast]:
    """Parse the contrasts that use only these terms, and pass over the others."""
    contrasts = {}
    for name, text in texts.items():
        with suppress(MethodError):
            contrasts[name] = parse_contrast(text.strip().removeprefix("SYM:"), [*terms, _DRIFT])
    return contrasts


def plan_contrasts(
    items: Sequence[str], regression: RegressionOptions, vocabulary: Vocabulary
) -> dict[str, TaskContrasts]:
    """Give each task those `items` of `--contrast` whose conditions it has.

    A contrast that fits no task is an error.
    """
    texts = named_items(items, "--contrast")
    terms = {task: term_names(names, regression) for task, names in vocabulary.tasks.items()}
    parsed = {task: _parse_for_task(texts, names) for task, names in terms.items()}
    # Participants who are not selected may have the conditions that a task seems to lack.
    if any(len(contrasts) < len(texts) for contrasts in parsed.values()) and vocabulary.widen():
        return plan_contrasts(items, regression, vocabulary)
    placed = set().union(*parsed.values())
    if unplaced := [name for name in texts if name not in placed]:
        name = unplaced[0]
        try:
            parse_contrast(texts[name], {_DRIFT}.union(*terms.values()))
        except MethodError as error:
            raise vocabulary.fault or UsageError(f"--contrast {name}: {error}") from None
        raise UsageError(
            f"--contrast {name} mixes conditions of different tasks. Keep to one task."
        )
    for task, contrasts in parsed.items():
        if others := [name for name in texts if name not in contrasts]:
            then = "" if contrasts else " Each of its conditions is tested in their place."
            warn(f"task-{task} lacks the conditions of the contrasts {listing(others)}.{then}")
    return {task: TaskContrasts(parsed[task], frozenset(terms[task])) for task in parsed}


def check_estimable(
    contrast: DesignContrast, lacking: Sequence[str], design: Design
) -> DesignContrast:
    """Pass the contrast on, or warn and give it a reason in place of its weights.

    `lacking` names its conditions that the design does not have.
    """
    if lacking or contrast.weights is None:
        reason = f"these runs have no {listing(lacking)}"
    elif not is_estimable(design, contrast.weights):
        reason = "the design cannot tell its regressors apart"
    else:
        return contrast
    warn(f"The contrast {contrast.name!r} is left out: {reason}.")
    return replace(contrast, weights=None, reason=reason)


def _default_contrasts(names: Collection[str], design: Design) -> list[DesignContrast]:
    """Test each term by its bare name and, where it has several columns, all of them by F."""
    identity = np.eye(len(design.labels))
    terms = {term.name: term for term in design.terms if term.kind == "signal"}
    definitions: dict[str, tuple[str, Floats]] = {}
    for name, term in terms.items():
        rows = identity[design.slices[name]]
        definitions[name] = name, (term.summary @ rows)[None]
        if len(rows) > 1 and f"{name} any" not in terms:
            definitions[f"{name} any"] = f"{name}[[0..{len(rows) - 1}]]", rows
    # The names of these runs' files must not depend on the conditions of other participants.
    labels = file_labels({*names, *definitions}) | file_labels(definitions)
    contrasts = []
    for name in sorted(labels):
        expression, weights = definitions.get(name, (name, None))
        lacking = [name] if weights is None and name not in design.slices else []
        contrast = DesignContrast(name, labels[name], expression, weights)
        contrasts.append(check_estimable(contrast, lacking, design))
    return contrasts


def resolve_contrasts(task: TaskContrasts, design: Design) -> list[DesignContrast]:
    """Turn a task's contrasts into weights. One that cannot be estimated stops nothing."""
    if not task.contrasts:
        return _default_contrasts(task.terms, design)
    labels = file_labels(task.contrasts)
    contrasts = []
    for name, parsed in task.contrasts.items():
        lacking = [term for term in parsed.names if term not in design.slices]
        weights = None if lacking else parsed.weights(design)
        contrast = DesignContrast(name, labels[name], parsed.text, weights)
        contrasts.append(check_estimable(contrast, lacking, design))
    return contrasts
