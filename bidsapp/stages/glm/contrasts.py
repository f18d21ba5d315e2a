"""Which contrasts and sub-models a task gets, and which of them one person's design can give."""

from collections.abc import Collection, Mapping, Sequence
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
from bidsapp.options.values import named_items
from bidsapp.stages.common.conditions import term_names
from bidsapp.stages.common.vocabulary import Vocabulary
from bidsapp.stages.glm.options import GlmOptions

_DRIFT = "Ort"


@dataclass(frozen=True)
class Request:
    """A task's contrasts by name; with none, each of its `terms` is tested."""

    contrasts: Mapping[str, Contrast]
    terms: frozenset[str]


@dataclass(frozen=True, eq=False)
class DesignContrast:
    """One contrast of one design. `weights` is None where it cannot be tested, for `reason`."""

    name: str
    label: str
    expression: str
    weights: Floats | None
    reason: str = ""
    joint: bool = False  # an F test, even of one row

    def test(self, fit: Fit) -> TTest | FTest:
        assert self.weights is not None
        if self.joint or len(self.weights) > 1:
            return f_test(fit, self.weights)
        return t_test(fit, self.weights[0])


def _for_task(texts: Mapping[str, str], terms: Collection[str]) -> dict[str, Contrast]:
    found = {}
    for name, text in texts.items():
        try:
            found[name] = parse_contrast(text.strip().removeprefix("SYM:"), [*terms, _DRIFT])
        except MethodError:
            continue
    return found


def plan_contrasts(options: GlmOptions, vocabulary: Vocabulary) -> dict[str, Request]:
    """Give each task the contrasts whose conditions it has. One that fits no task is an error."""
    texts = named_items(options.contrast, "--contrast")
    terms = {
        task: term_names(names, options.regression) for task, names in vocabulary.tasks.items()
    }
    found = {task: _for_task(texts, names) for task, names in terms.items()}
    unplaced = [name for name in texts if not any(name in each for each in found.values())]
    if unplaced and vocabulary.widen():
        return plan_contrasts(options, vocabulary)
    for name in unplaced:
        try:
            parse_contrast(texts[name], {_DRIFT}.union(*terms.values()))
        except MethodError as error:
            raise vocabulary.fault or UsageError(f"--contrast {name}: {error}") from None
        raise UsageError(
            f"--contrast {name} mixes conditions of different tasks. Keep to one task."
        )
    for task, contrasts in found.items():
        if others := [name for name in texts if name not in contrasts]:
            then = "" if contrasts else " Each of its conditions is tested in their place."
            warn(f"task-{task} lacks the conditions of the contrasts {listing(others)}.{then}")
    return {task: Request(found[task], frozenset(terms[task])) for task in found}


def _default_weights(request: Request, design: Design) -> dict[str, tuple[str, Floats | None]]:
    """Each term by its bare name and, where it has several columns, all of them at once."""
    identity = np.eye(len(design.labels))
    found: dict[str, tuple[str, Floats | None]] = {}
    terms = {term.name: term for term in design.terms if term.kind == "signal"}
    for name in sorted({*request.terms, *terms}):
        rows = identity[design.slices[name]] if name in terms else None
        found[name] = name, None if rows is None else (terms[name].summary @ rows)[None]
        if rows is not None and len(rows) > 1 and f"{name} any" not in request.terms:
            found[f"{name} any"] = f"{name}[[0..{len(rows) - 1}]]", rows
    return found


def check_estimable(test: DesignContrast, lacking: Sequence[str], design: Design) -> DesignContrast:
    """Give the test, or the reason why this design cannot give it."""
    if lacking or test.weights is None:
        reason = f"these runs have no {listing(lacking)}"
    elif not is_estimable(design, test.weights):
        reason = "the design cannot tell its regressors apart"
    else:
        return test
    warn(f"The contrast {test.name!r} is left out: {reason}.")
    return replace(test, weights=None, reason=reason)


def resolve_contrasts(request: Request, design: Design) -> list[DesignContrast]:
    """Turn the request into weights. What this person lacks is noted, and stops nothing."""
    wanted = {
        name: (each.text, each.weights(design) if set(each.names) <= set(design.slices) else None)
        for name, each in request.contrasts.items()
    } or _default_weights(request, design)
    labels, tests = file_labels(wanted), []
    for name, (expression, weights) in wanted.items():
        needs = request.contrasts[name].names if request.contrasts else [name]
        lacking = [x for x in needs if x not in design.slices] if weights is None else []
        tests.append(
            check_estimable(
                DesignContrast(name, labels[name], expression, weights), lacking, design
            )
        )
    return tests
