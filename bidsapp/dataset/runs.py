"""Finding each participant's BOLD runs, or parcel series."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

from bidsapp.dataset.companions import NIFTI, SCAN, Run, is_preprocessed, run_of
from bidsapp.dataset.exclusions import excluded_runs
from bidsapp.dataset.layout import (
    THIS_TOOL,
    BidsFile,
    Dataset,
    common_entities,
    has_valid_name,
    is_from_xcpd,
)
from bidsapp.dataset.staleness import without_stale
from bidsapp.dataset.study import Study
from bidsapp.errors import (
    DataError,
    InvalidBidsError,
    MissingInputError,
    NothingSelectedError,
    UsageError,
    listing,
)
from bidsapp.messages import warn

# Spaces in which each participant lies differently.
NATIVE_SPACES = ("T1w", "T2w", "anat", "func", "boldref", "fsnative")
SURFACES = (".dtseries.nii", ".func.gii")
# Files that differ in these are versions of one scan. With each is the flag that chooses.
VARIANTS = {
    "space": "--space",
    "cohort": "--space SPACE:cohort-N",
    "res": "--resolution",
    "den": "--space SPACE:den-LABEL",
    "echo": "--echo",
    **dict.fromkeys(("rec", "part", "chunk", "atlas", "seg", "stat", "desc"), "--bids-filter-file"),
    "hash": "--bids-filter-file",  # of XCP-D's settings
}


@dataclass(frozen=True)
class RunSet:
    """One participant's runs of one task, from all sessions, and the entities that they share."""

    entities: dict[str, str]
    runs: tuple[Run, ...]

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that a stage may read for these runs."""
        return tuple(dict.fromkeys(path for run in self.runs for path in run.paths))

    @property
    def study_has_confounds(self) -> tuple[bool, ...]:
        """Each run's flag of that name. Other participants can change it, and so a warning."""
        return tuple(run.study_has_confounds for run in self.runs)


def require_one_variant(files: Sequence[BidsFile], variants: dict[str, str]) -> None:
    """Refuse to choose between spaces, resolutions and the like."""
    differing = [key for key in variants if len({file.value(key) for file in files}) > 1]
    if differing:
        choices = {
            " ".join(
                f"{key}-{(file.extras | dict(file.entities)).get(key, 'none')}" for key in differing
            )
            for file in files
        }
        flags = " or ".join(dict.fromkeys(variants[key] for key in differing))
        raise UsageError(
            f"{files[0].path.parent} has several versions of {files[0].path.name}: "
            f"{listing(sorted(choices))}. Choose one with {flags}."
        )


def without_concatenated(files: Sequence[BidsFile]) -> list[BidsFile]:
    """Leave out XCP-D's files of several runs joined, where the runs' own are there too."""

    def joins(whole: BidsFile, part: BidsFile) -> bool:
        lacking = set(part.entities) - set(whole.entities)
        return (
            bool(lacking)
            and lacking <= {"run", "dir"}
            and part.agrees_with(whole, [*whole.entities, "hash"])
        )

    # This app joins no runs, so in its own output a file without a run is one more scan.
    kept = [
        file
        for file in files
        if not (file.dataset.name and any(joins(file, other) for other in files))
    ]
    if len(kept) < len(files):
        warn(
            "Files with no run or dir in their names are taken for concatenated runs and left out, "
            "since the runs' own files are there."
        )
    return kept


def _is_series(file: BidsFile, parcels: bool) -> bool:
    if not parcels:
        return file.extension in (*NIFTI, *SURFACES)
    return file.extension == ".tsv" and bool({"atlas", "seg"} & set(file.entities))


def _series_in(study: Study, dataset: Dataset, participant: str, parcels: bool) -> list[BidsFile]:
    """A participant's series, without this app's own products unless they are asked for."""
    files = [
        file
        for file in study.files(dataset, participant, "timeseries" if parcels else "bold")
        if _is_series(file, parcels) and file.entities.get("sub") == participant
    ]
    if "desc" not in study.filters:
        plain = [file for file in files if file.value("desc") in ("preproc", None)]
        if any(file.value("desc") == "preproc" for file in files):
            # fMRIPrep's surfaces have no desc.
            files = [file for file in plain if file.value("desc") or file.extension not in NIFTI]
        elif not dataset.name:  # the output folder
            files = plain
        elif any(is_from_xcpd(file) and file.value("desc") == "denoised" for file in files):
            files = [file for file in files if file.value("desc") == "denoised"]  # not smoothed
    if "part" not in study.filters:
        files = [file for file in files if file.entities.get("part", "mag") == "mag"]
    return files


def _selected(study: Study, files: Sequence[BidsFile]) -> list[BidsFile]:
    """Apply the filters. Surfaces are used where they leave no volume."""
    passing = [file for file in files if study.passes(file)]
    return [file for file in passing if file.extension in NIFTI] or passing


def _holds_bold(dataset: Dataset) -> bool:
    patterns = (f"sub-*/{ses}func/*_bold*.[ng]ii*" for ses in ("", "ses-*/"))
    return any(any(dataset.root.glob(pattern)) for pattern in patterns)


def _bold_datasets(study: Study) -> list[Dataset]:
    """List the datasets to take BOLD from.

    Where there is preprocessed BOLD, neither raw BOLD nor this app's products stand in for that
    of a participant who lacks it.
    """
    derivatives = [dataset for dataset in study.datasets if dataset.name and not dataset.raw]
    with_bold = list(filter(_holds_bold, derivatives))
    excluded = [dataset for dataset in study.datasets if dataset.raw and with_bold]
    if "desc" not in study.filters and any(dataset.tool != THIS_TOOL for dataset in with_bold):
        excluded += [dataset for dataset in with_bold if dataset.tool == THIS_TOOL]
    return [dataset for dataset in study.datasets if dataset not in excluded]


def _warn_of_origins(study: Study, files: Sequence[BidsFile]) -> None:
    images = [file for file in files if file.suffix == "bold"]
    kinds = {(file.dataset.tool, file.value("desc")): file for file in images}
    if len({file.dataset for file in kinds.values()}) > 1:
        examples = listing(file.path for file in kinds.values())
        warn(f"The images come from different pipelines, as {examples} do. Give only one.")
    versions = {file.value("proc"): file.path for file in images if file.dataset.tool != THIS_TOOL}
    if len(versions) > 1:
        warn(
            f"The images were processed in different ways, as {listing(versions.values())} were. "
            "Choose one proc with --bids-filter-file."
        )
    for (tool, desc), file in kinds.items():
        if tool == THIS_TOOL and desc not in (None, "preproc") and "desc" not in study.filters:
            warn(
                f"The input is one of boldalign's own results, such as {file.path}.",
                about=[file.path],
            )


def _scan(file: BidsFile) -> tuple[str, ...]:
    """Identify a file's scan by its values for `SCAN`, padded so that numbers sort by size."""
    return tuple((file.value(key) or "").rjust(12, "0") for key in SCAN)


def _acquisition_order(file: BidsFile) -> tuple[str, ...]:
    scan = _scan(file)
    return scan[SCAN.index("ses")], scan[SCAN.index("run")], *scan


def _run_set(study: Study, files: list[BidsFile]) -> RunSet:
    require_one_variant(files, VARIANTS)
    files = sorted(files, key=_acquisition_order)
    if not study.selection.skip_bids_validation:
        for file in files:
            if not is_preprocessed(file) and not has_valid_name(file):
                raise InvalidBidsError(
                    f"{file.path} is not a valid BIDS name for its place. Rename it, or pass "
                    "--skip-bids-validation."
                )
    entities = common_entities(files, without=("run", "desc"))
    try:
        for first, second in pairwise(files):
            if _scan(first) == _scan(second):
                raise DataError(
                    f"{first.path} and {second.path} are the same run. Keep one, or choose by an "
                    "entity in which their names differ with --bids-filter-file."
                )
        return RunSet(entities, tuple(run_of(study, file, files) for file in files))
    except DataError as error:  # one participant's stray file must not stop the others
        distinct = {_scan(file): file for file in files}.values()
        faulty = (Run(file, (), (), None, (), None, fault=str(error)) for file in distinct)
        return RunSet(entities, tuple(faulty))


def _warn_of_lost_runs(study: Study, participant: str, used: list[BidsFile]) -> None:
    """Name each selected scan that has an image or events somewhere, and is not among `used`."""

    def has_image(file: BidsFile) -> bool:
        keys = [key for key in SCAN if key in file.entities]
        # An image with no run entity stands for run 1.
        lone = [key for key in keys if (key, file.value(key)) != ("run", "1")]
        return any(file.agrees_with(x, keys if "run" in x.entities else lone) for x in used)

    lost = {}
    for dataset, suffix in product(reversed(study.datasets), ("events", "bold")):
        for file in study.files(dataset, participant, suffix):
            is_data = dataset.name and "sub" in file.entities and file.extension != ".json"
            if is_data and study.passes(file, SCAN) and not has_image(file):
                lost[_scan(file)] = file.path.name
    if lost:
        warn(
            f"These runs have no selected image in {used[0].dataset.root}, and are left out: "
            f"{listing(lost.values())}.",
            about=[participant],
        )


def _nothing_found(
    study: Study, seen: list[BidsFile], who: Sequence[str], parcels: bool
) -> Exception:
    """Make the error for the participants `who`, whose files before filtering were `seen`."""
    names = listing(f"sub-{label}" for label in who)
    if not seen and parcels:
        return MissingInputError(
            f"There are no parcel series (*_seg-*_timeseries.tsv) for {names} in "
            f"{listing(each.root for each in study.datasets)}. Give theirs with --derivatives."
        )
    if not seen:
        places = listing(each.root for each in _bold_datasets(study) if each.name)
        return MissingInputError(
            f"There is no BOLD image for {names} in {places}. Give the preprocessed dataset "
            "with --derivatives; fMRIPrep writes its images at '--level full' only."
        )
    return NothingSelectedError(
        f"No BOLD image of {names} matches {study.describe_filters()}. "
        f"The images have {study.describe_offers(seen)}."
    )


def _chosen_files(study: Study, parcels: bool) -> tuple[dict[str, list[BidsFile]], list[BidsFile]]:
    """Each participant's selected files, and what those who have none were offered."""
    datasets = study.datasets if parcels else _bold_datasets(study)
    by_participant, seen = {}, []
    for participant in study.participants:
        offered = [_series_in(study, dataset, participant, parcels) for dataset in datasets]
        passing = (_selected(study, files) for files in offered)
        chosen = next((files for files in passing if files), [])
        if not chosen:
            seen += [file for files in offered for file in files]
            continue
        if parcels or is_from_xcpd(chosen[0]):
            chosen = without_concatenated(chosen)
        by_participant[participant] = chosen
        _warn_of_lost_runs(study, participant, chosen)
        if parcels and not chosen[0].dataset.name and any(offered[1:]):
            warn(
                "The parcel series that connectome cleaned are used, and not those of the inputs. "
                "For those, give another OUTPUT_DIR."
            )
    return by_participant, seen


def _without_excluded(study: Study, chosen: dict[str, list[BidsFile]]) -> dict[str, list[BidsFile]]:
    """Apply `--exclude-runs` to each participant's files."""
    rules = excluded_runs(study, [file.path.name for files in chosen.values() for file in files])
    left = {}
    for participant, files in chosen.items():
        kept = [file for file in files if file.path.name not in rules]
        for file in files:
            if rule := rules.get(file.path.name):
                warn(f"--exclude-runs {rule} leaves out {file.path.name}.", about=[participant])
        if kept:
            left[participant] = kept
        else:
            warn(f"--exclude-runs leaves sub-{participant} no run.", about=[participant])
    if not left:
        raise NothingSelectedError(
            f"--exclude-runs {listing(sorted(set(rules.values())))} leaves out every run"
            f"{study.of_whom}. Check the rule against the scans files."
        )
    return left


def _by_task(study: Study, files: Sequence[BidsFile]) -> list[RunSet]:
    tasks = defaultdict(list)
    for file in files:
        if "task" not in file.entities:
            raise InvalidBidsError(f"{file.path} has no task in its name. Rename it.")
        tasks[file.entities["task"], file.entities.get("hemi", "")].append(file)
    return [_run_set(study, tasks[task]) for task in sorted(tasks)]


def find_run_sets(study: Study, *, parcels: bool = False, for_group: bool = False) -> list[RunSet]:
    """Group the selected runs by participant, task and hemisphere.

    Parameters
    ----------
    study : Study
        The datasets, participants and filters.
    parcels : bool
        Find tables of parcel series, and not BOLD images.
    for_group : bool
        The runs go straight into a group's test, so stale ones are left out.

    Returns
    -------
    list of RunSet
        Each participant's runs come from the first dataset that has any which are selected.
    """
    chosen, seen = _chosen_files(study, parcels)
    lacking = [label for label in study.participants if label not in chosen]
    if not chosen:
        raise _nothing_found(study, seen, lacking, parcels)
    chosen = _without_excluded(study, chosen)
    if for_group:
        offered = [file for files in chosen.values() for file in files]
        current = set(without_stale(study, offered))
        chosen = {label: [x for x in files if x in current] for label, files in chosen.items()}
    sets = [each for files in chosen.values() for each in _by_task(study, files)]
    study.require_named(
        {each.entities["sub"] for each in sets},
        "parcel series" if parcels else "BOLD image to use",
        "check the selection, and give the dataset that has theirs with --derivatives.",
    )
    # A fault that everyone has is told once. One participant's is for their job to fail on.
    sound_tasks = {run_set.entities["task"] for run_set in sets if not run_set.runs[0].fault}
    for run_set in sets:
        if run_set.entities["task"] not in sound_tasks and len(chosen) > 1:
            run_set.runs[0].require_sound()
    if lacking:
        warn(f"{_nothing_found(study, seen, lacking, parcels)} They are left out.", about=lacking)
    _warn_of_origins(study, [run.bold for each in sets for run in each.runs])
    for key in ("task", "ses"):
        used = {run.bold.value(key) for each in sets for run in each.runs}
        if unused := [x for x in study.filters.get(key, ()) if x not in {*used, "*", None}]:
            warn(f"No selected image has {key}-{listing(unused)}.")
    return sets
