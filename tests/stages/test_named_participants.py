"""A participant whom --participant-label names must have data, in every stage."""

import pytest

from bidsapp.run import main
from tests.stages.test_connectome import add_series, atlas
from tests.stages.test_model import standard
from tests.studies import Study, write_json, write_table

GROUP_NODE = {"Level": "Dataset", "Name": "all", "GroupBy": ["contrast"]}
GROUP_NODE |= {"Model": {"Type": "glm", "X": [1]}, "DummyContrasts": {"Test": "t"}}
COMMANDS = {
    "glm": ["participant"],
    "reuse": ["participant", "--reuse-fit"],
    "model": ["participant", "--model", "{model}"],
    "decode": ["participant", "--stages", "decode"],
    "register": ["participant", "--stages", "register", "--roi", "0,0,0,30"],
    "series": ["participant", "--stages", "connectome"],
    "atlas": ["participant", "--stages", "connectome", "--atlas", "{atlas}"],
    "secondlevel": ["group"],
    "group node": ["group", "--model", "{model}"],
    "nulledge": ["group", "--stages", "nulledge", "--traits", "a", "b"],
    "sync": ["group", "--stages", "sync"],
}


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """Three participants with every result, sub-04 with a folder only, and sub-05 with rest."""
    study = Study(tmp_path_factory.mktemp("named"))
    for who in "123":
        study.add_run(f"sub-0{who}_task-x_run-1", noise=1.0)
        add_series(study, f"sub-0{who}_task-x_run-1", count=80)
    (study.raw / "sub-04/anat").mkdir(parents=True)
    study.add_run("sub-05_task-rest")
    study.events("sub-05_task-rest").unlink()
    rows = [[f"sub-0{i}", i, i * i] for i in range(1, 6)]
    write_table(study.raw / "participants.tsv", ["participant_id", "a", "b"], rows)
    model = write_json(study.root / "m.json", {"Name": "m", "Nodes": [standard(), GROUP_NODE]})
    quick = "--derivatives", study.prep, "--noise", "ols", "--nprocs", 1, "--no-report"
    for output, *flags in (
        ("out", "--stages", "glm", "connectome", "--contrast", "face", "--save", "fit"),
        ("nodes", "--model", model),
    ):
        words = study.raw, study.root / output, "participant", *quick, *flags
        assert main([str(word) for word in words]) == 0
    return study, {"model": model, "atlas": atlas(study)[1]}


def command(prepared, name):
    study, files = prepared
    level, *flags = (word.format(**files) for word in COMMANDS[name])
    output = study.root / "nodes" if "--model" in flags else study.out
    return study.raw, output, level, "--derivatives", study.prep, *flags


@pytest.mark.slow
@pytest.mark.parametrize("others", [("01", "02", "03"), ()])
@pytest.mark.parametrize("name", COMMANDS)
def test_one_with_no_data_is_an_error_that_says_where_we_looked(prepared, boldalign, name, others):
    said = boldalign(*command(prepared, name), "--participant-label", *others, "04", code=66).err
    error = said.splitlines()[-1]
    assert "sub-04" in error and str(prepared[0].prep) in error


@pytest.mark.parametrize("name", ["glm", "model", "decode", "sync"])
def test_so_is_one_whose_only_task_cannot_be_used(prepared, boldalign, name):
    said = boldalign(*command(prepared, name), "--participant-label", "01", "02", "05", code=66).err
    assert "sub-05" in said.splitlines()[-1]


@pytest.mark.slow
def test_one_whose_job_just_failed_does_not_stop_the_others_next_stage(study, boldalign):
    for who in "12":
        study.add_run(f"sub-0{who}_task-x_run-1", noise=1.0)
    study.bold("sub-02_task-x_run-1").write_bytes(b"")
    flags = ["--stages", "glm", "register", "--contrast", "face", "--roi", "0,0,0,30"]
    flags += ["--reference", "01", "--participant-label", "01", "02"]
    assert "2 done, 0 skipped, 1 failed" in boldalign(*study.command(), *flags, code=65).err
