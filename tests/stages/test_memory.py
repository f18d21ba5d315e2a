"""Jobs that have too little memory for their data, and the scratch file that they use."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from bidsapp.engine.jobs import Context
from bidsapp.options.running import Running
from bidsapp.resources import PROCESS_BYTES
from bidsapp.stages.common.room import Footprint, make_room
from bidsapp.stages.common.stored import StoredMatrix, editing, view
from tests.studies import EVENTS, SHAPE, write_image

MB = 2**20


def some_of(count, rng):
    first, last = sorted(rng.integers(count + 1, size=2))
    choices = slice(first, last), rng.random(count) < 0.5, rng.integers(count, size=9), last - 1
    return choices[rng.integers(4)]


def test_a_stored_matrix_reads_and_writes_as_an_array(tmp_path):
    rng = np.random.default_rng(0)
    array = rng.standard_normal((70, 600), dtype=np.float32)
    stored = StoredMatrix(array.shape, tmp_path)
    stored[:] = array
    for _ in range(100):
        rows, columns = some_of(70, rng), some_of(600, rng)
        np.testing.assert_array_equal(stored[rows, columns], array[rows][..., columns])
        rows = np.unique(np.arange(70)[rows])
        stored[rows] = array[rows] = rng.standard_normal((len(rows), 600))
    for matrix in (stored, array):
        for rows in editing(view(matrix, slice(3, 69))):
            rows *= 2
    np.testing.assert_array_equal(list(stored), array)
    np.testing.assert_array_equal(view(stored, slice(5, 9), 300), array[5:9, :300])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("megabytes", "threads", "on_disk"),
    [(5000, 8, False), (1450, 2, False), (1250, 8, True), (550, 3, True), (100, 1, True)],
)
def test_data_and_threads_fit_the_memory(tmp_path, megabytes, threads, on_disk):
    running = Running(no_report=True, work_dir=tmp_path)
    context = Context(tmp_path, running, 8, memory=PROCESS_BYTES + megabytes * MB)
    room = make_room(context, Footprint(1000 * MB, 200 * MB, 100 * MB))
    assert (room.threads, room.folder) == (threads, tmp_path if on_disk else None)


def results(study):
    files = (path for path in (study.out / "sub-01").rglob("*") if path.is_file())
    return {path.name: path.read_bytes() for path in files}


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        "--smoothing 4 --save residuals fitted --single-trials lss im lss-concat im-concat",
        "--stages decode --decode-weights precision",
        "--stages connectome --atlas {}",
    ],
)
def test_results_do_not_depend_on_the_memory(study, boldalign, flags):
    events = [*EVENTS, (157, 1, "face")]  # too late to be seen
    for run in (1, 2, 3):
        values = study.add_run(f"sub-01_task-x_run-{run}", events, noise=1.0)
    values[1, 1, 1] = 0
    write_image(study.bold(), values, tr=2)
    parcels = np.arange(np.prod(SHAPE)).reshape(SHAPE) % 5
    atlas = write_image(study.root / "atlas-five_dseg.nii.gz", parcels)
    command = *study.command(), *flags.format(atlas).split(), "--censor", "2:7", "1:78..79"
    assert "save memory" not in boldalign(*command, "--mem", "8G", "--nprocs", 2).err
    ample = results(study)
    shutil.rmtree(study.out)
    said = boldalign(*command, "--mem", 100, "--work-dir", study.root / "work").err
    assert f"are kept in {study.root / 'work'}" in said and "This job needs about" in said
    assert results(study) == ample


@pytest.mark.parametrize("stage", ["glm", "decode"])
def test_a_dry_run_says_that_the_memory_is_too_little(study, boldalign, stage):
    study.add_run()
    study.add_run("sub-01_task-x_run-2")
    command = *study.command(), "--stages", stage, "--dry-run"
    assert "This job needs about" in boldalign(*command, "--mem", 100).err
    assert "This job needs about" not in boldalign(*command, "--mem", "8G").err
    assert not study.out.exists()


def test_too_little_scratch_space_is_said_before_reading(study, boldalign, monkeypatch):
    study.add_run()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    assert "--work-dir" in boldalign(*study.command(), "--mem", 100, code=73).err
