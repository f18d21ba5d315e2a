"""A small study with planted effects.

In task `objects`, faces and houses each drive a cluster of blobs that is displaced in every
participant, and the face effect grows with `score`. In task `movie`, networks follow shared time
courses in an order of each participant's own, and two networks couple more strongly with `score`
and with `memory`.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

from bidsapp.dataset.confounds import PRESETS
from bidsapp.dataset.filenames import name_entities
from bidsapp.dataset.geometry import Grid
from bidsapp.derivatives.encoding import json_bytes, nifti_header, table_bytes, write_nifti
from bidsapp.methods.arrays import Floats
from bidsapp.methods.events import event_columns, make_events
from bidsapp.methods.responses import parse_response

PARTICIPANTS, VOLUMES, TR = 8, 120, 2.0
SPACE = "MNI152NLin2009cAsym"
# Each blob's centre in mm, and its height in percent signal change.
BLOBS = {
    "face": [((12, -9, 0), 2.0), ((20, 3, 5), 1.4), ((3, -18, 6), 1.2), ((14, -6, -12), 1.0)],
    "house": [((-15, 12, 0), 2.0), ((-12, -12, 6), 1.3), ((6, 0, 9), 1.0), ((18, -18, -3), 1.0)],
}
_PARCELS = 12
_SHAPE = (25, 29, 21)
_AFFINE = np.vstack([np.column_stack([3 * np.eye(3), -1.5 * (np.array(_SHAPE) - 1)]), [0, 0, 0, 1]])
_GRID = Grid(_SHAPE, _AFFINE, 4)
_MM = 3.0 * np.moveaxis(np.indices(_SHAPE), 0, -1) + _AFFINE[:3, 3]
_RADIUS = np.linalg.norm(_MM / (35, 41, 29), axis=-1)
_BRAIN = _RADIUS < 1


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def _table(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    _write(path, table_bytes(header, rows))


def _labels(path: Path, volume: np.ndarray) -> None:
    write_nifti(path, nifti_header(_GRID, None, np.uint8), [volume.ravel(order="F")])


def _smooth(rng: np.random.Generator, count: int, sigma: float) -> Floats:
    fields = ndimage.gaussian_filter(rng.standard_normal((count, *_SHAPE)), sigma, axes=(1, 2, 3))
    return fields / fields.std()


def _activation(condition: str, shift: Floats) -> Floats:
    distances = ((((_MM - shift - at) ** 2).sum(axis=-1), x) for at, x in BLOBS[condition])
    return np.sum([height * np.exp(-squared / 50) for squared, height in distances], axis=0)


def _objects(rng: np.random.Generator, maps: dict[str, Floats], events: Path) -> Floats:
    onsets = (8 + 23.0 * np.arange(8) + rng.uniform(0, 3, 8)).round(2)
    names = rng.permutation(4 * list(maps))
    _table(events, ["onset", "duration", "trial_type"], zip(onsets, [10] * 8, names, strict=True))
    spm, times = parse_response("spm"), [TR * np.arange(VOLUMES)]
    courses = [event_columns(make_events(onsets[names == x], 10), spm, times) for x in maps]
    return np.tensordot(np.hstack(courses), np.array(list(maps.values())), 1)


def _write_run(folder: Path, name: str, change: Floats, rng: np.random.Generator) -> None:
    """Add drift, motion, a jerk or two and ARMA(1,1) noise to a signal in percent."""
    steps = 0.03 * rng.standard_normal((VOLUMES, 6))
    steps[rng.choice(np.arange(1, VOLUMES), 2), 0] += 1.0
    motion = steps.cumsum(axis=0) * (1, 1, 1, 0.02, 0.02, 0.02)
    moved = np.append(np.nan, np.abs(steps[1:]).sum(axis=1))
    noise = signal.lfilter([1, -0.2], [1, -0.6], 0.6 * _smooth(rng, VOLUMES, 0.6), axis=0)
    nuisance = np.column_stack([np.linspace(-1, 1, VOLUMES), motion[:, 0]])
    change = change + noise + np.tensordot(nuisance, 0.5 * _smooth(rng, 2, 3), 1)
    bold = np.where(_BRAIN, 1100 - 400 * _RADIUS**2, 0) * (1 + change / 100)

    entities = name_entities(name)
    sub, task = entities["sub"], entities["task"]
    about = json_bytes({"RepetitionTime": TR, "TaskName": task, "SkullStripped": True})
    raw, prep = (folder / x / f"sub-{sub}" / "func" / name for x in ("raw", "preproc"))
    image, header = f"{prep}_space-{SPACE}_desc-", nifti_header(_GRID, VOLUMES, np.int16, step=TR)
    for stem in (f"{raw}_bold", f"{image}preproc_bold"):
        _write(Path(f"{stem}.json"), about)
        write_nifti(Path(f"{stem}.nii.gz"), header, (x.round().ravel(order="F") for x in bold))
    _labels(Path(f"{image}brain_mask.nii.gz"), _BRAIN)
    columns = [*PRESETS["motion6"], "framewise_displacement"]
    _table(Path(f"{prep}_desc-confounds_timeseries.tsv"), columns, np.column_stack([motion, moved]))


def _write_atlas(folder: Path, rng: np.random.Generator) -> Floats:
    centres = rng.choice(_MM[_RADIUS < 0.8], _PARCELS, replace=False)
    atlas = _BRAIN * (1 + np.linalg.norm(_MM[..., None, :] - centres, axis=-1).argmin(axis=-1))
    _labels(folder / "atlas-demo_dseg.nii.gz", atlas)
    rows = ((i, f"parcel{i:02d}") for i in range(1, _PARCELS + 1))
    _table(folder / "atlas-demo_dseg.tsv", ["index", "name"], rows)
    return atlas


def simulate(folder: Path) -> None:
    """Write `raw`, `preproc`, an atlas and a filter file into `folder`, the same every time."""
    rng = np.random.default_rng(0)
    about = {"Name": "boldalign's simulated study", "BIDSVersion": "1.10.0"}
    made = {"DatasetType": "derivative", "GeneratedBy": [{"Name": "boldalign-demo"}]}
    _write(folder / "raw" / "dataset_description.json", json_bytes({**about, "DatasetType": "raw"}))
    _write(folder / "preproc" / "dataset_description.json", json_bytes(about | made))
    _write(folder / "tested.json", json_bytes({"contrast": "faceVsHouse"}))
    atlas = _write_atlas(folder, rng)
    networks = np.array([(atlas > 0) & (atlas % 4 == k) for k in range(4)], dtype=float)
    patterns = np.concatenate([networks, 0.3 * _smooth(rng, 8, 2)])
    story = ndimage.gaussian_filter1d(rng.standard_normal((VOLUMES, len(patterns))), 1, axis=0)
    score = rng.permutation(np.linspace(-1.5, 1.5, PARTICIPANTS))
    memory = 0.4 * score + 0.8 * rng.standard_normal(PARTICIPANTS)
    rows = []
    for i in range(PARTICIPANTS):
        sub = f"sub-{i + 1:02d}"
        group = ("control", "patient")[i % 2]
        rows.append((sub, rng.integers(20, 60), score[i].round(2), memory[i].round(2), group))
        shift = rng.uniform(-3, 3, 3)
        maps = {name: _activation(name, shift) for name in BLOBS}
        maps["face"] = maps["face"] * (1 + 0.2 * score[i])
        for run in (1, 2):
            name = f"{sub}_task-objects_run-{run}"
            events = folder / "raw" / sub / "func" / f"{name}_events.tsv"
            _write_run(folder, name, _objects(rng, maps, events), rng)
        courses = 1.5 * np.roll(story, rng.integers(VOLUMES), axis=0)
        courses[:, 1] += 0.3 * (score[i] + memory[i]) * courses[:, 0]
        _write_run(folder, f"{sub}_task-movie", np.tensordot(courses, patterns, 1), rng)
    _table(
        folder / "raw" / "participants.tsv",
        ["participant_id", "age", "score", "memory", "group"],
        rows,
    )
