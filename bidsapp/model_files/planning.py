"""The steps of the glm and secondlevel stages, from a model file's nodes or from the flags.

What loads a stage's libraries is imported only when that stage's turn comes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from bidsapp.cli.command import Command
from bidsapp.cli.parser import with_settings
from bidsapp.dataset.job_records import records_of
from bidsapp.dataset.layout import ENTITY_ORDER, comparable
from bidsapp.dataset.study import Study, is_entity
from bidsapp.derivatives.names import file_labels, stem
from bidsapp.derivatives.records import remove_outputs
from bidsapp.engine.jobs import Job, Step
from bidsapp.errors import AppError, NothingSelectedError, UsageError, listing
from bidsapp.messages import silenced, warn
from bidsapp.model_files.schema import ABSENT, STATED_BY_FILE, Node, StatsModel, read_model, refuse
from bidsapp.options.cleaning import CleaningOptions
from bidsapp.options.regression import RegressionOptions
from bidsapp.options.stage import StageOptions, flag_types
from bidsapp.report.pages import store_section
from bidsapp.stages.glm.options import GlmOptions
from bidsapp.stages.secondlevel.options import SecondLevelOptions

# The entities of Input that also choose the maps of later nodes.
_INHERITED = ("task", "space", "res", "den")
# The flags that a node's Software may set.
_SETTINGS = {
    *flag_types(CleaningOptions),
    *flag_types(RegressionOptions),
    *(flag_types(SecondLevelOptions).keys() - flag_types(StageOptions).keys()),
    "mask",
}


def _flags(names: set[str]) -> str:
    return listing(f"--{name.replace('_', '-')}" for name in sorted(names))


def _narrowed(study: Study, model: StatsModel, node: Node) -> Study:
    """Apply the model's Input. It chooses what the first nodes read; flags narrow it further."""
    filters = dict(study.filters)
    participants = study.participants
    for key, values in model.filters.items():
        if not is_entity(key, study.datasets):
            refuse(f"{model.path}, Input", f"{key!r} is not an entity. Use {listing(ENTITY_ORDER)}")
        if key == "sub":
            listed = set(values)
            participants = tuple(label for label in participants if label in listed)
        elif key != "contrast" and (not node.edges or key in _INHERITED):
            allowed = tuple(None if x == ABSENT else comparable(key, x) for x in values)
            filters[key] = tuple(x for x in filters.get(key, allowed) if x in allowed)
        if not participants or filters.get(key) == ():
            raise NothingSelectedError(
                f"{model.path} takes only {key} {listing(values)}, and none of those is selected."
            )
    return replace(study, participants=participants, filters=filters)


def _plan(model: StatsModel, node: Node, command: Command, study: Study) -> list[Job]:
    """Give one node's jobs, with its Software settings added to the command's flags."""
    try:
        command = with_settings(command, node.flags, _SETTINGS)
    except UsageError as error:
        node.refuse(f"in Software, {str(error).rstrip('.')}")
    if clashing := command.flags.keys() & STATED_BY_FILE:
        node.refuse(f"{_flags(clashing)} cannot be Software settings. Use the model's terms")
    labels = file_labels(other.name for other in model.nodes)
    narrowed = _narrowed(study, model, node)
    if node.first_level:
        from bidsapp.model_files.first_level import plan_first

        jobs = plan_first(model, node, labels[node.name], narrowed, command.options(GlmOptions))
    else:
        from bidsapp.model_files.higher_level import plan_higher

        jobs = plan_higher(model, node, labels, narrowed, command.options(SecondLevelOptions))
    if not node.group_level and not command.running.dry_run:
        # The next node would take a job's earlier files for current ones.
        jobs = [replace(job, removes_leftovers=True) for job in jobs]
        # Another file's node of the same name may serve another task or space.
        scope = {key: values for key, values in narrowed.filters.items() if key in _INHERITED}
        results = replace(study, filters={**study.filters, **scope}).of_results()
        _remove_dropped(results, labels[node.name], jobs)
    return jobs


def _plan_benefit(model: StatsModel, node: Node, study: Study) -> list[Job]:
    """Sum up whether the alignment helped, before the first node that reads registered maps."""
    from bidsapp.dataset.maps import find_map_sets
    from bidsapp.stages.secondlevel.benefit import plan_benefit

    try:
        with silenced():
            sets = find_map_sets(_narrowed(study, model, node), "registered")
    except AppError:  # the node itself reports what is wrong with the maps that it chooses
        return []
    return plan_benefit([each for one in sets for each in one.maps])


def _remove_dropped(study: Study, node: str, jobs: Sequence[Job]) -> None:
    """Remove the selected results that a node no longer gives, or the next would use them."""
    root = study.selection.output_dir
    planned = {job.key for job in jobs}
    for participant in study.participants:
        page = f"sub-{participant}"
        for key, record in records_of(root, page).items():
            entities = record.get("entities", {})
            selected = all(
                comparable(x, entities.get(x)) in values
                for x, values in study.filters.items()
                if x in ENTITY_ORDER  # results are not named by any other
            )
            ours = record.get("stage") == "glm" and entities.get("node") == node
            if ours and selected and key not in planned:
                warn(
                    f"The model no longer gives {stem(entities)}, "
                    "so its earlier files are removed.",
                    about=[entities["sub"]],
                )
                remove_outputs(root, page, key, record["outputs"])
                store_section(root, page, key, None)


def _flags_step(stage: str, command: Command) -> Step:
    """Give the stage's own plan, handing it the writer of the equivalent model file."""
    if stage == "glm":
        from bidsapp.model_files.equivalent_glm import write_equivalent
        from bidsapp.stages.glm.jobs import plan as plan_glm

        glm = command.options(GlmOptions)
        return Step(stage, partial(plan_glm, options=glm, write_equivalent=write_equivalent), glm)

    assert stage == "secondlevel", stage
    from bidsapp.model_files.equivalent_group import equivalent_model
    from bidsapp.stages.secondlevel.jobs import plan as plan_group

    group = command.options(SecondLevelOptions)
    return Step(stage, partial(plan_group, options=group, equivalent_model=equivalent_model), group)


def _node_steps(stage: str, command: Command) -> list[Step]:
    """The participant level runs the Run, Session and Subject nodes, and the group the others."""
    assert command.selection.model
    if clashing := command.flags.keys() & STATED_BY_FILE:
        raise UsageError(f"--model says what {_flags(clashing)} would. Use one or the other.")
    model = read_model(command.selection.model)
    nodes = [node for node in model.nodes if node.group_level == (stage == "secondlevel")]
    if not nodes:
        level = "participant" if stage == "secondlevel" else "group"
        raise NothingSelectedError(f"{model.path} has nodes for the {level} level only. Run that.")
    if stage == "glm" and "registered" in command.flags:
        warn(
            "--registered has no effect on a model file's first level. To fit the registered runs, "
            'put {"desc": "registered"} in its Input.'
        )
    if command.running.dry_run and stage == "glm":  # later nodes need the first ones' maps
        nodes = [node for node in nodes if node.first_level]
    steps = []
    if stage == "secondlevel" and "registered" in command.flags:
        work = partial(_plan_benefit, model, nodes[0])
        steps.append(Step(stage, work, command.options(SecondLevelOptions)))
    for node in nodes:
        options = command.options(GlmOptions if node.first_level else SecondLevelOptions)
        steps.append(Step(stage, partial(_plan, model, node, command), options))
    return steps


def stage_steps(stage: str, command: Command) -> list[Step]:
    """Give the steps of the glm or secondlevel stage: the model file's nodes, or else the flags."""
    if command.selection.model:
        return _node_steps(stage, command)
    return [_flags_step(stage, command)]
