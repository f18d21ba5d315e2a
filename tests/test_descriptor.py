"""The Boutiques descriptor, checked by Boutiques itself."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from boutiques import bosh
from boutiques.localExec import LocalExecutor
from boutiques.validator import DescriptorValidationError
from hypothesis import given, settings
from hypothesis import strategies as st

import bidsapp
from bidsapp import errors
from bidsapp.cli.descriptor import describe
from bidsapp.cli.parser import build_parser, parse_command
from bidsapp.run import main
from bidsapp.stages.glm.options import GlmOptions
from bidsapp.stages.secondlevel.options import SecondLevelOptions

DESCRIPTOR = describe(build_parser())
INPUTS = {each["id"]: each for each in DESCRIPTOR["inputs"]}
PLACES = {"InputDataset": ["my data"], "OutputLocation": "out", "AnalysisLevel": "participant"}
# Values for the options that take no plain word or number.
SAMPLES = {
    "Mem": "8G",
    "Volumes": "-10:",
    "DummyScans": "auto",
    "Polort": "-1",
    "RegisterOn": "run-1",
    "RegisterSlice": "centre",
    "MinPeople": "80%",
    "RegisterMaxScale": 1.25,
    "OnsetShift": -1e-05,
}


@pytest.fixture(scope="module", autouse=True)
def private_home(tmp_path_factory):
    """Boutiques keeps records in the home folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        yield


def simulated(**choices):
    """The options from the command line that Boutiques makes of an invocation."""
    executor = LocalExecutor(
        json.dumps(DESCRIPTOR),
        json.dumps(PLACES | choices),
        {"skipDataCollect": True, "debug": False, "sandbox": False},
    )
    program, *words = shlex.split(executor.cmd_line[0])
    assert program == "boldalign"
    return parse_command(words)


def typed(*flags):
    return parse_command(["my data", "out", "participant", *flags])


def test_the_flag_alone_prints_a_valid_descriptor(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["--bids-exec-spec"])
    printed = capsys.readouterr().out
    assert stop.value.code == 0
    assert json.loads(printed) == DESCRIPTOR
    bosh(["validate", printed])
    with pytest.raises(DescriptorValidationError):
        bosh(["validate", printed.replace(" [Mask]", "")])
    assert json.loads(printed)["tool-version"] == bidsapp.__version__


def test_it_has_what_the_execution_spec_requires():
    assert {"InputDataset", "OutputLocation", "AnalysisLevel", "Help", "ToolVersion"} <= set(INPUTS)
    assert INPUTS["SubjectLabel"]["command-line-flag"] == "--participant-label"
    assert DESCRIPTOR["custom"]["BIDSAppSpecVersion"]
    codes = {kind.exit_code for kind in errors.AppError.__subclasses__()}
    assert codes <= {each["code"] for each in DESCRIPTOR["error-codes"]}


def test_types():
    names = ("Mask", "Smoothing", "Nprocs", "Polort", "Volumes", "Mem", "DryRun", "OutputLocation")
    found = [INPUTS[name]["type"] for name in names]
    assert found == ["File", "Number", "Number", "String", "String", "String", "Flag", "String"]
    assert (INPUTS["Smoothing"]["integer"], INPUTS["Nprocs"]["integer"]) == (False, True)


def test_a_new_flag_appears_by_itself():
    parser = build_parser()
    parser.add_argument("--new-thing", choices=("a", "b"), help="at most 5%%")
    new = describe(parser)["inputs"][-1]
    assert (new["id"], new["value-choices"]) == ("NewThing", ["a", "b"])
    assert new["description"] == "at most 5%"


@pytest.mark.slow
def test_no_choice_sets_no_option():
    assert simulated() == typed()
    assert simulated(DryRun=False) == typed()


@pytest.mark.slow
def test_every_flag_survives():
    choices, words = {}, []
    for name, entry in INPUTS.items():
        if name in (*PLACES, "Help", "ToolVersion"):
            continue
        flag = entry["command-line-flag"]
        if entry["type"] == "Flag":
            choices[name] = True
            words.append(flag)
            continue
        plain = "word" if entry["type"] != "Number" else 200 if entry["integer"] else 0.25
        value = SAMPLES.get(name, entry.get("value-choices", [plain])[0])
        choices[name] = [value, value] if entry.get("list") else value
        if entry.get("list"):
            words += [flag, str(value), *[flag] * ("list-separator" in entry), str(value)]
        else:
            words += [flag, str(value)]
    bosh(["invocation", json.dumps(DESCRIPTOR), "-i", json.dumps(PLACES | choices)])
    options = simulated(**choices)
    assert options == typed(*words)
    flags = {action.dest for action in build_parser()._actions}
    assert flags - options.flags.keys() == {"help", "version", "bids_exec_spec"}


WORDS = st.text("ab1 -=*'\"\\$`;()[],é", min_size=1).filter(lambda text: text != "--")


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(WORDS, min_size=1, max_size=3), st.lists(WORDS, min_size=1, max_size=3), WORDS)
def test_repeated_flags_keep_any_text(contrasts, responses, formula):
    options = simulated(Contrast=contrasts, Hrf=responses, Formula=formula)
    assert options.options(GlmOptions).contrast == tuple(contrasts)
    assert options.options(GlmOptions).regression.hrf == tuple(responses)
    assert options.options(SecondLevelOptions).formula == formula


@pytest.mark.slow
def test_bosh_launches_an_analysis(study):
    study.add_run()
    invocation = {
        "InputDataset": [str(study.raw)],
        "OutputLocation": str(study.out),
        "AnalysisLevel": "participant",
        "Derivatives": [str(study.prep)],
        "Contrast": ["more=face -house", "both=face +house"],
        "Noise": "ols",
        "NoReport": True,
    }
    tools = Path(sys.executable).parent
    files = study.root / "boldalign.json", study.root / "invocation.json"
    for path, content in zip(files, (DESCRIPTOR, invocation), strict=True):
        path.write_text(json.dumps(content))
    subprocess.run(
        [tools / "bosh", "exec", "launch", "--skip-data-collection", *files],
        env={**os.environ, "PATH": f"{tools}{os.pathsep}{os.environ['PATH']}"},
        cwd=study.root,
        check=True,
    )
    assert (study.effect("more"), study.effect("both")) == pytest.approx((1, 3), abs=0.05)
