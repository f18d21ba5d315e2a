"""New contrasts from saved fits, with no BOLD read."""

from dataclasses import replace
from functools import partial

from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.study import Study
from bidsapp.dataset.text import read_json
from bidsapp.derivatives.names import output_path, sidecar_path, stem
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import MissingInputError, UsageError, listing
from bidsapp.messages import warn
from bidsapp.options.regression import RegressionOptions
from bidsapp.options.stage import parameters
from bidsapp.report.blocks import Section, as_text
from bidsapp.stages.common.vocabulary import Vocabulary
from bidsapp.stages.common.wording import command_for
from bidsapp.stages.glm import report, saved_fit
from bidsapp.stages.glm.compute import write_contrasts
from bidsapp.stages.glm.contrasts import Request, plan_contrasts, resolve_contrasts
from bidsapp.stages.glm.options import GlmOptions


def _find(study: Study) -> list[BidsFile]:
    found, lacking, study = [], [], study.of_results()
    for participant in study.participants:
        offered = (
            [
                x
                for x in study.files(each, participant, "fit")
                if x.extension == ".npz" and study.passes(x)
            ]
            for each in study.datasets
        )
        files = next((files for files in offered if files), [])
        found += files
        lacking += [] if files else [f"sub-{participant}"]
    remedy = f"make it with: {command_for(study, 'participant', 'glm')} --save fit"
    study.require_named({file.entities["sub"] for file in found}, "saved fit", remedy)
    among = f" with {study.describe_filters()} in its name" if study.filters else ""
    why = f"There is no saved fit{among} for {listing(lacking)}. Make it with: "
    if not found:
        raise MissingInputError(f"{why}{command_for(study, 'participant', 'glm')} --save fit")
    if lacking:
        warn(f"{why}--save fit.", about=[x.removeprefix("sub-") for x in lacking])
    return found


def _check_flags(file: BidsFile, stored: dict[str, object], options: GlmOptions) -> None:
    """A flag that would have changed the fit cannot be honoured, so it is refused."""
    for flag, value in parameters(options.cleaning, options.regression).items():
        if flag.replace("-", "_") in options.given and value != stored.get(flag):
            raise UsageError(
                f"{file.path} was fitted with --{flag} {stored.get(flag)}, not {value}. "
                "Drop that flag, or drop --reuse-fit to fit again."
            )


def plan(study: Study, options: GlmOptions) -> list[Job]:
    if needing := options.given & {"synthesize", "single_trials", "mask"} or set(options.save) - {
        "fit"
    }:
        raise UsageError(f"--reuse-fit gives contrasts only. Drop it to use {listing(needing)}.")
    files = _find(study)
    descriptions = [saved_fit.describe_fit(file.path) for file in files]
    stored = descriptions[0]["sidecar"]["Parameters"]
    vocabulary = Vocabulary(study, stored["condition-column"])
    for file, description in zip(files, descriptions, strict=True):
        _check_flags(file, description["sidecar"]["Parameters"], options)
        names = vocabulary.tasks.setdefault(file.entities["task"], set())
        names.update(name for name, kind, *_ in description["terms"] if kind == "signal")
    requests = plan_contrasts(replace(options, regression=RegressionOptions()), vocabulary)
    return [
        Job(
            "glm",
            {**file.entities, "desc": "reused"},
            partial(_work, file, requests[file.entities["task"]]),
            (file.path,),
            3 * file.path.stat().st_size,
        )
        for file in files
    ]


def _work(file: BidsFile, request: Request, context: Context) -> Section | None:
    model = saved_fit.load_fit(file.path)
    model = replace(model, sidecar={**model.sidecar, "SavedFit": file.uri})
    latest = context.root / sidecar_path(output_path("design", model.entities))
    if latest.is_file() and read_json(latest).get("ModelID") != model.sidecar["ModelID"]:
        warn(f"{file.path.name} is from an earlier model than the design and maps beside it.")
    tests = resolve_contrasts(request, model.fit.design)
    if context.options.running.dry_run:
        table = report.efficiency_table(model.fit.design, tests)
        print(f"glm {stem(model.entities)}: from {file.path}", as_text(table), sep="\n", end="\n\n")
        return None
    with writing(context.root) as writer:
        z_maps = write_contrasts(writer, model, tests, context.threads)
    return report.reuse_section(model, tests, z_maps) if context.wants_report else None
