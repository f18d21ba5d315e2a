"""A new stage is one folder and one line of the registry."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.studies import only, read_table

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def test_a_folder_and_a_line_add_a_stage(study, tmp_path):
    package = shutil.copytree(ROOT / "bidsapp", tmp_path / "copy" / "bidsapp")
    shutil.copytree(ROOT / "tests" / "toy_stage", package / "stages" / "toy")
    registry = package / "stages" / "registry.py"
    line = '    Stage("toy", "participant", "ToyOptions"),\n'
    registry.write_text(registry.read_text().replace("STAGES = (\n", f"STAGES = (\n{line}"))

    def run(*words):
        command = [sys.executable, package / "run.py", *words]
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    assert "--toy-factor" in run("--help")
    inputs = {entry["id"]: entry for entry in json.loads(run("--bids-exec-spec"))["inputs"]}
    assert inputs["ToyFactor"]["type"] == "Number"
    assert "toy" in inputs["Stages"]["value-choices"]

    study.add_run()
    command = [*study.command(), "--stages", "toy", "--scaling", "none", "--toy-factor"]
    assert "no effect" not in run(*command, "2")
    assert read_table(only(study.out, "*desc-toy_stats.tsv"))["mean"] == pytest.approx(2000)
    assert "The mean is 2000." in (study.out / "sub-01.html").read_text()

    # Another stage's flag is named as idle, and repeats no work. Its own flag does.
    again = run(*command, "2", "--hrf", "glover")
    assert "Only glm or decode uses --hrf" in again and "skipped" in again
    assert "skipped" not in run(*command, "3")
    assert read_table(only(study.out, "*desc-toy_stats.tsv"))["mean"] == pytest.approx(3000)
