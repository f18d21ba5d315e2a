"""Kills, full disks, read-only folders and crowds: no half-written result, and nothing lost."""

import hashlib
import os
import resource
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from bidsapp import compare
from bidsapp.derivatives.atomic import recover

pytestmark = pytest.mark.slow


def start(study, *flags, **keywords):
    words = [
        sys.executable,
        "-m",
        "bidsapp",
        *study.command(),
        "--no-report",
        "--noise",
        "ols",
        *flags,
    ]
    return subprocess.Popen(map(str, words), stderr=subprocess.PIPE, text=True, **keywords)


def digests(root):
    files = (x for x in root.rglob("*") if x.is_file() and ".boldalign" not in x.parts)
    return {x.relative_to(root): hashlib.sha256(x.read_bytes()).hexdigest() for x in files}


@pytest.fixture
def crowd(study):
    for i in range(1, 9):
        study.add_run(f"sub-0{i}_task-x_run-1", noise=1.0)
    return study


def reference(study, boldalign, name, *flags):
    boldalign(
        study.raw, study.root / name, "participant", "-d", study.prep, "--noise", "ols", *flags
    )
    return digests(study.root / name)


def test_kills_at_random_moments_leave_only_whole_files(crowd, boldalign):
    inputs = digests(crowd.raw), digests(crowd.prep)
    old, new = reference(crowd, boldalign, "out"), reference(crowd, boldalign, "new", "--polort", 1)
    for pause in np.random.default_rng(0).uniform(0, 0.1, 4):
        process = start(crowd, "--polort", 1, "--nprocs", 1)
        next((line for line in process.stderr if "done in" in line), None)
        time.sleep(pause)
        process.kill()
        process.communicate()
        found = digests(crowd.out)
        assert set(found) == set(old)
        assert all(digest in (old[name], new[name]) for name, digest in found.items())
    assert reference(crowd, boldalign, "out", "--polort", 1) == new
    assert (digests(crowd.raw), digests(crowd.prep)) == inputs


KILLED = """
import os, pathlib, sys
from bidsapp.derivatives.atomic import staged
root, replace, calls = pathlib.Path(sys.argv[1]), os.replace, iter(range(9))
os.replace = lambda *paths: os._exit(9) if next(calls) == int(sys.argv[2]) else replace(*paths)
with staged(root / "scratch") as staging:
    for name in "ab":
        staging.add(root / name).write_text("new")
"""


@pytest.mark.parametrize(("renames", "expected"), [(0, "old"), (1, "new"), (2, "new")])
def test_a_kill_between_two_renames_is_made_good(tmp_path, renames, expected):
    for name in "ab":
        (tmp_path / name).write_text("old")
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path, str(renames)]).returncode == 9
    recover(tmp_path / "scratch")
    assert [(tmp_path / name).read_text() for name in "ab"] == [expected] * 2
    assert not any((tmp_path / "scratch").iterdir())


def test_a_killed_worker_costs_one_job(crowd, boldalign):
    process = start(crowd, "--nprocs", 2)
    next(line for line in process.stderr if "done in" in line)
    children = psutil.Process(process.pid).children()
    next(x for x in children if "spawn_main" in " ".join(x.cmdline())).kill()
    printed = process.communicate()[1]
    assert "Traceback" not in printed
    assert printed.count("\nfailed: ") == process.returncode <= 1
    assert reference(crowd, boldalign, "out") == reference(crowd, boldalign, "clean")


@pytest.mark.parametrize("sign", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_ends_quietly(crowd, sign):
    process = start(crowd, "--nprocs", 2, start_new_session=True)
    next(line for line in process.stderr if "done in" in line)
    os.killpg(process.pid, sign)
    printed = process.communicate()[1]
    assert process.returncode in (0, 130) and "Traceback" not in printed, printed


def test_a_full_disk_leaves_the_earlier_results(study, boldalign):
    """A limit on file size fails a write halfway, as a full disk does."""
    study.add_run(noise=1.0)
    before = reference(study, boldalign, "out")

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
    process = start(study, "--polort", 1, "--save", "residuals", preexec_fn=limit, env=environment)
    printed = process.communicate()[1]
    assert process.returncode == 74 and "free space" in printed and "Traceback" not in printed
    assert digests(study.out) == before
    assert not list(study.out.glob(".boldalign/.unfinished*"))


def test_a_read_only_output_is_left_as_it_is(study, boldalign):
    study.add_run()
    before = reference(study, boldalign, "out")
    # Root ignores permissions unless it gives up that right.
    drop = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    for folder in (study.out / "sub-01" / "func", study.out / ".boldalign"):
        folder.chmod(0o555)
        words = [
            *drop,
            sys.executable,
            "-m",
            "bidsapp",
            *study.command(),
            "--noise",
            "ols",
            "--polort",
            1,
        ]
        result = subprocess.run(list(map(str, words)), capture_output=True, text=True)
        folder.chmod(0o755)
        assert result.returncode == 73 and str(folder) in result.stderr, result.stderr
        assert digests(study.out) == before


def test_eight_commands_share_one_output_folder(crowd, boldalign):
    processes = [
        start(crowd, "--participant-label", f"0{i}", f"0{i % 8 + 1}", "--nprocs", 1)
        for i in range(1, 9)
    ]
    for process in processes:
        printed = process.communicate()[1]
        assert process.returncode == 0, printed
    reference(crowd, boldalign, "alone")
    assert compare.main([str(crowd.out), str(crowd.root / "alone"), "--exact"]) == 0
