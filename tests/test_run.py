"""The command as a whole: its flags, exit codes, workers and resuming."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bidsapp
from bidsapp import compare
from bidsapp.cli.parser import parse_command
from bidsapp.engine.jobs import Job
from bidsapp.engine.local import count_workers
from tests.studies import EVENTS, only, read_image, write_image, write_json, write_table


@pytest.fixture
def people(study):
    for i in range(1, 5):
        study.add_run(f"sub-0{i}_task-x_run-1", noise=1.0)
    return study


def done(result):
    return set(re.findall(r"(sub-\d+|secondlevel).*: done in", result.err))


def test_help_and_version_load_no_heavy_library(tmp_path):
    script = Path(bidsapp.__file__).with_name("run.py")
    for flag, expected in (("--help", "--participant-label"), ("--version", bidsapp.__version__)):
        command = [sys.executable, "-X", "importtime", script, flag]
        result = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
        assert expected in result.stdout
        assert not re.search(r"\| +(numpy|bids|nibabel)$", result.stderr, re.MULTILINE)


def test_other_apps_spellings():
    flags = (
        "--participant_label sub-01 02 --skip_bids_validator --n_cpus 3 --mem_mb 2000 --task-id x"
    )
    options = parse_command(["in", "out", "participant", *flags.split()])
    assert options.selection.participant_label == ("01", "02")
    assert (options.selection.task, options.selection.skip_bids_validation) == (("x",), True)
    assert (options.running.nprocs, options.running.mem) == (3, 2000 * 2**20)
    assert parse_command(["in", "out", "group", "--mem", "1.5G"]).running.mem == 1.5 * 2**30


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        (["--smothing", "4"], 64, "did you mean '--smoothing'"),
        (["--smoothing", "nan"], 64, "'nan' is not a number"),
        (["--stages", "sync"], 64, "group stages are"),
        (["--participant-label", "../x"], 64, "not a BIDS label"),
        (["--participant-label", "09"], 18, "sub-09"),
        (["--task", "y"], 18, "task-x"),
        (["--derivatives", "absent"], 66, "absent"),
    ],
)
def test_exit_codes(study, boldalign, flags, code, words):
    study.add_run()
    assert words in boldalign(*study.command(), *flags, code=code).err


@pytest.mark.slow
def test_exit_codes_of_levels_and_folders(study, boldalign):
    study.add_run()
    boldalign(*study.command("subject"), code=17)
    assert "participant --stages glm" in boldalign(*study.command("group"), code=66).err
    assert (
        "did not make"
        in boldalign(study.raw, study.prep, "participant", "-d", study.prep, code=73).err
    )
    boldalign(study.raw, study.events() / "out", "participant", "-d", study.prep, code=73)
    (study.raw / "dataset_description.json").unlink()
    boldalign(*study.command(), code=16)
    boldalign(*study.command(), "--skip-bids-validation")
    description = study.out / "dataset_description.json"
    write_json(description, {**json.loads(description.read_text()), "BoldalignFormatVersion": 99})
    assert "Upgrade" in boldalign(*study.command(), "--skip-bids-validation", code=73).err


def test_a_filter_file_chooses_runs(study, boldalign):
    study.add_run(effects={})
    study.add_run("sub-01_task-x_run-02")
    boldalign(
        *study.command(),
        "--bids-filter-file",
        write_json(study.root / "f.json", {"bold": {"run": 2}}),
    )
    assert study.effect() == pytest.approx(2, abs=0.01)
    wrong = write_json(study.root / "f.json", {"bold": {"sesion": "a"}})
    assert (
        "did you mean 'session'"
        in boldalign(*study.command(), "--bids-filter-file", wrong, code=64).err
    )


def test_workers_fit_the_cores_and_the_memory():
    jobs = [Job("glm", {"sub": str(i)}, print, (), 650 * 2**20) for i in range(6)]
    for flags, expected in (
        ("4 --mem 64G", 4),
        ("16 --mem 64G", 6),
        ("4 --mem 2500", 2),
        ("4 --mem 500", 1),
    ):
        assert (
            count_workers(jobs, parse_command(f"a b participant --nprocs {flags}".split()).running)
            == expected
        )


@pytest.mark.slow
def test_any_number_of_cores_gives_the_same_bytes(people, boldalign):
    flags = [
        "-d",
        people.prep,
        "--save",
        "fit",
        "residuals",
        "--smoothing",
        4,
        "--permutations",
        16,
    ]
    for count in (1, 2):
        for level in ("participant", "group"):
            boldalign(people.raw, people.root / f"{count}", level, *flags, "--nprocs", count)
    one, two = (
        sorted(x for x in (people.root / n).glob("[!.]*/**/*") if x.is_file()) for n in "12"
    )
    assert len(one) > 100
    assert [x.read_bytes() for x in one] == [x.read_bytes() for x in two]


@pytest.mark.slow
def test_one_failure_stops_nobody_else(people, boldalign):
    broken = people.bold("sub-02_task-x_run-1")
    whole = broken.read_bytes()
    broken.write_bytes(whole[:5000])
    result = boldalign(*people.command(), "--nprocs", 2, code=65)
    assert "4 jobs: 3 done, 0 skipped, 1 failed\nfailed: glm sub-02" in result.err
    broken.write_bytes(whole)
    assert done(boldalign(*people.command())) == {"sub-02"}


@pytest.mark.slow
def test_a_second_run_redoes_only_what_changed(people, boldalign, monkeypatch):
    everyone, group = (
        {f"sub-0{i}" for i in range(1, 5)},
        (*people.command("group"), "--permutations", 0),
    )
    assert done(boldalign(*people.command())) == everyone
    assert done(boldalign(*group))
    assert not done(boldalign(*people.command(), "--mem", "9G", "--participant-label", "01", "03"))
    assert not done(boldalign(*group))

    write_table(people.events(), ["onset", "duration", "trial_type"], EVENTS[:-1])
    write_json(people.bold("sub-02_task-x_run-1", ".json"), {"RepetitionTime": 2, "StartTime": 1})
    people.map(who="sub-03").unlink()
    assert done(boldalign(*people.command())) == everyone - {"sub-04"}
    assert done(boldalign(*group))

    one = (*people.command(), "--participant-label", "04")
    assert done(boldalign(*one, "--redo"))
    assert done(boldalign(*one, report=True))
    assert not done(boldalign(*one, report=True))
    assert done(boldalign(*one, "--noise", "ols"))
    assert not (people.out / "sub-04.html").exists()
    monkeypatch.setattr("bidsapp.derivatives.records.code_state", lambda: "a later version")
    assert done(boldalign(*one, "--noise", "ols"))


def test_compare_follows_links_and_takes_no_negative_number_for_a_p(tmp_path):
    for name, value in (("a", -0.1), ("b", -0.9)):
        write_table(tmp_path / f"store-{name}/x_relmat.tsv", ["Node", "Ins_p"], [["x", value]])
        write_json(tmp_path / name / "dataset_description.json", {})
        (tmp_path / name / "group").symlink_to(tmp_path / f"store-{name}")
    assert compare.main([str(tmp_path / "a"), str(tmp_path / "b")]) == 1


@pytest.mark.slow
def test_compare_finds_each_kind_of_difference(study, boldalign, capfd):
    study.add_run(noise=1.0)
    other = study.root / "other"
    boldalign(*study.command(), "--save", "fit")
    boldalign(study.raw, other, "participant", "-d", study.prep, "--save", "fit")

    def compared(*flags):
        return compare.main([str(study.out), str(other), *flags]), capfd.readouterr().out

    assert compared("--exact")[0] == 0
    values = read_image(study.map())
    write_image(study.map(), values * (1 + 1e-6))
    assert (
        compared()[0],
        compared("--exact")[0],
        compared("--rtol", "1e-8", "--atol", "0")[0],
    ) == (
        0,
        1,
        1,
    )
    values[0, 0, 0] = float("nan")
    write_image(study.map(), values)
    design = only(other, "*_design.tsv")
    design.write_text(design.read_text().replace("\t1\t", "\t1.01\t", 1))
    write_json(only(other, "*face_stat-t_statmap.json"), {})
    only(other, "*_fit.npz").write_bytes(b"PK\x03\x04")
    only(other, "*_mask.nii.gz").unlink()
    code, printed = compared()
    assert code == 1 and "5 of " in printed
    for words in (
        "1 of 120 values differ",
        "as 1 against 1.01",
        "/Sources",
        "only in",
        "cannot be read",
    ):
        assert words in printed
    assert compare.main([str(study.out), str(study.root / "absent")]) == 66
