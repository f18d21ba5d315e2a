"""The nulledge stage: whether traits have alike effects on connectivity, against two nulls."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from pathlib import Path

from bidsapp.dataset.atlases import atlas_file, atlas_label, read_atlas
from bidsapp.dataset.filenames import sidecar_path
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.matrices import MatrixSet, find_matrix_sets
from bidsapp.dataset.participants import Traits, read_traits
from bidsapp.dataset.study import Study
from bidsapp.dataset.text import listed, read_json
from bidsapp.derivatives.names import stem
from bidsapp.derivatives.writer import writing
from bidsapp.engine.jobs import Context, Job
from bidsapp.errors import DataError, MissingInputError, UsageError, listing
from bidsapp.messages import inform, progress, warn
from bidsapp.methods.errors import MethodError
from bidsapp.methods.nulledge import EdgeModel
from bidsapp.report.blocks import Section
from bidsapp.stages.common.sample import GroupSample
from bidsapp.stages.common.wording import command_for
from bidsapp.stages.nulledge import outputs as results
from bidsapp.stages.nulledge import wording
from bidsapp.stages.nulledge.compute import Design, make_design, sample_of
from bidsapp.stages.nulledge.inputs import Edges, parcel_names, read_edges
from bidsapp.stages.nulledge.options import DEFAULT_DRAWS, NullEdgeOptions

_MOST_DRAWS = 10_000_000


def _check_flags(options: NullEdgeOptions) -> None:
    chosen, names = options, [name.lower() for name in options.traits]
    if len(names) < (1 if chosen.edge_map else 2):
        raise UsageError(
            "nulledge compares two effects. Give --traits two or more columns of participants.tsv, "
            "or one column and an --edge-map."
        )
    named = [*names, *{name.lower() for name in options.group.covariates}]
    if twice := [name for name in chosen.traits if named.count(name.lower()) > 1]:
        raise UsageError(f"{twice[0]!r} is named twice in --traits and --covariates. Keep one.")
    if chosen.edge_weights and chosen.edge_similarity != "pearson":
        raise UsageError("--edge-weights applies to Pearson's r. Drop it or --edge-similarity.")
    if (options.group.permutations or 0) > _MOST_DRAWS:
        raise UsageError(f"nulledge makes at most {_MOST_DRAWS} draws. Lower --permutations.")
    if "formula" in options.given:
        warn("nulledge does not use --formula. Name what it adjusts for in --covariates.")
    if options.whole_blocks and not options.blocks:
        raise UsageError("--whole-blocks needs --blocks COLUMN. Add it.")
    if options.blocks and chosen.edge_null != "matched":
        raise UsageError(f"--edge-null {chosen.edge_null} cannot keep to --blocks. Drop either.")


def plan(study: Study, options: NullEdgeOptions) -> list[Job]:
    _check_flags(options)
    chosen, group, atlas = options, options.group, options.atlas
    if atlas and (path := atlas_file(atlas)):
        atlas = read_atlas(path).name
    sets = find_matrix_sets(study, atlas_label(atlas) if atlas else None)
    command = f"{command_for(study, 'participant', 'connectome')} (add --atlas for BOLD)"
    if not sets:
        raise MissingInputError(
            f"There are no correlation matrices{study.of_whom} in "
            f"{listing(x.root for x in study.datasets)}. Make them with: {command}"
        )
    having = {label for each in sets for label in each.participants}
    study.require_named(having, "correlation matrix", f"make theirs with: {command}")
    columns = [*chosen.traits, *group.covariates]
    blocks = [name for name in [options.blocks] if name and name not in columns]
    categorical = [*group.categorical, *blocks]
    traits = read_traits(study, [*columns, *blocks], categorical, study.participants)
    jobs, label = [], options.analysis_label
    for each in sets:
        each = replace(each, entities={**each.entities, **({"model": label} if label else {})})
        results.protect_inputs(each.entities, options)
        paths = [file.path for files in each.participants.values() for file in files]
        sidecars = [path for path in map(sidecar_path, paths) if path.is_file()]
        given = filter(None, [traits.table.path, chosen.edge_map, chosen.edge_weights])
        work = partial(_work, each, traits, sample_of(study, each, traits))
        jobs.append(Job("nulledge", each.entities, work, (*paths, *sidecars, *given)))
    return jobs


def _tests(edges: Edges, design: Design, draws: int, context: Context) -> list[results.Test]:
    options = context.options
    model = EdgeModel(
        edges.values,
        design.covariates,
        similarity=options.edge_similarity,
        weights=edges.weights,
        blocks=design.blocks or None,
        whole_blocks=design.whole_blocks,
        mapper=context.map,
    )
    traits = design.traits
    pairs = [
        ((a, b), partial(model.compare, traits[a], traits[b])) for a, b in combinations(traits, 2)
    ]
    if edges.other is not None:
        pairs += [
            ((name, results.EDGE_MAP), partial(model.compare_map, trait, edges.other))
            for name, trait in traits.items()
        ]
    tests, flips = [], 0 if design.blocks else draws  # the published null knows no blocks
    with progress("null draws", (draws + flips) * len(pairs), "draws") as advance:
        for names, compare in pairs:
            run = partial(compare, seed=options.running.random_seed, progress=advance)
            try:
                main = run(method=options.edge_null, draws=draws)
                tests.append(results.Test(names, main, run(method="signflip", draws=flips)))
            except MethodError as error:
                raise DataError(f"Cannot compare {' with '.join(names)}. {error}") from None
    return tests


def _warn_of_limits(tests: Sequence[results.Test], design: Design, draws: int) -> None:
    if draws and 2 * len(tests) / (draws + 1) > results.ALPHA:
        warn(f"With {draws} draws no corrected p can reach {results.ALPHA}. Raise --permutations.")
    for test in tests:
        if test.has_few_rearrangements and test.main.p_floor * len(tests) > results.ALPHA:
            warn(
                f"{test.title}: these participants can be rearranged in so few ways that p cannot "
                f"be below {test.main.p_floor:.3g}. A smaller p needs more participants or blocks."
            )
    if len(design.people) < results.FEW_PEOPLE:
        warn(f"With {len(design.people)} people the test has little power.")
    if draws and tests[0].main.method == "joint":
        warn(wording.JOINT)


def _warn_of_own_map(path: Path | None, files: Mapping[str, Sequence[BidsFile]]) -> None:
    if path and (sidecar := sidecar_path(path)).is_file():
        named = set(map(str, listed(read_json(sidecar).get("Sources"))))
        if shared := [who for who, own in files.items() if named & {x.uri for x in own}]:
            warn(
                f"{sidecar.name} lists the matrices of {len(shared)} of these people as its "
                "sources. If the --edge-map comes from them, its test is circular and its p is too "
                "small. Name both traits in --traits instead."
            )


def _work(
    matrices: MatrixSet, traits: Traits, sample: GroupSample, context: Context
) -> Section | None:
    options = context.options
    draws = DEFAULT_DRAWS if options.group.permutations is None else options.group.permutations
    files = {label: matrices.participants[label] for label in sample.participants}
    design = make_design(traits, sample, options)  # its faults show before reading
    names = parcel_names([file.path for own in files.values() for file in own])
    _warn_of_own_map(options.edge_map, files)
    if options.running.dry_run:
        design.announce()
        print(
            f"nulledge {stem(matrices.entities)}: {len(files)} people, {len(names)} parcels, "
            f"{draws} draws; traits: {listing(design.traits)}; "
            f"covariates: {listing(['intercept', *design.covariate_names])}; "
            f"{wording.rearrangement(design, options)}"
        )
        return None
    edges = read_edges(files, names, context)
    design = make_design(traits, sample.without(edges.left_out.get), options)
    design.announce()
    inform(f"{len(edges.people)} people, {edges.values.shape[1]} edges")
    tests = _tests(edges, design, draws, context)
    _warn_of_limits(tests, design, draws)
    analysis = results.Analysis(matrices, edges, design, tests, draws)
    with writing(context.root) as writer:
        results.write_results(writer, analysis, options)
    for test in tests:
        chance = f"; {wording.p_value(test)}" if draws else ""
        inform(f"{test.title}: r = {test.main.r:.3f}; {wording.corrected_r(test)}{chance}")
    if draws and design.blocks:
        inform(wording.NO_SIGNFLIP)
    if not context.wants_report:
        return None
    from bidsapp.stages.nulledge.report import section

    return section(analysis, options)
