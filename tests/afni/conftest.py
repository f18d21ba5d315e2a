import json
import os
import shlex
import shutil
from dataclasses import dataclass
from pathlib import Path

import nibabel as nb
import numpy as np
import pytest

from bidsapp.afni.datasets import open_dataset
from bidsapp.afni.main import main
from bidsapp.messages import log

REFERENCE = Path(__file__).parent / "reference"


@dataclass
class Result:
    code: int
    out: str
    err: str


class Afni:
    """Runs command lines in this process, in a copy of the reference's inputs."""

    reference = REFERENCE
    cases = json.loads((REFERENCE / "cases.json").read_text())

    def __init__(self, capsys):
        self._capsys = capsys

    def attempt(self, command):
        command, _, target = command.partition(" > ")
        code = main(shlex.split(command))
        result = Result(code, *self._capsys.readouterr())
        if target:
            Path(target).write_text(result.out)
        return result

    def __call__(self, command):
        result = self.attempt(command)
        assert result.code == 0, result.err
        return result

    def refused(self, command):
        result = self.attempt(command)
        assert 0 < result.code < 126
        return result.err[result.err.index("error: ") :]

    def matrix(self, flags):
        """The matrix of a 3dDeconvolve command that fits nothing."""
        text = self(f"3dDeconvolve {flags} -x1D stdout: -x1D_stop").out
        return np.loadtxt(text.splitlines(), ndmin=2)

    @staticmethod
    def load(path):
        """A row for each voxel or time point, read without the product's code."""
        if str(path).endswith("1D"):
            return np.loadtxt(path, ndmin=2)
        values = np.asarray(nb.load(path).dataobj, dtype=float)
        return values.reshape(np.prod(values.shape[:3]), -1)

    @staticmethod
    def labels(path):
        return [tag.label for tag in open_dataset(str(path)).tags]

    def bricks(self, path):
        return dict(zip(self.labels(path), self.load(path).T, strict=True))


@pytest.fixture
def afni(tmp_path, monkeypatch, capsys):
    shutil.copytree(REFERENCE / "inputs", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("AFNI_")]:
        monkeypatch.delenv(name)
    before = log.handlers, log.propagate, log.level
    yield Afni(capsys)
    log.handlers, log.propagate = before[:2]
    log.setLevel(before[2])
