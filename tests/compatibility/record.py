"""Record a release's public surface, and what it stores for synthetic data.

    python -m tests.compatibility.record CHECKOUT tests/compatibility/NAME

The tests here run on every such folder. Add one for each release, and never change an older one.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.stages.test_register import FLAT, Maps
from tests.studies import EVENTS, Study, write_image, write_json, write_table

CONDITIONS = {"+gain": 2.0, "loss": 1.0}
PARCELS = ["+a", "b", "c", "d", "e"]
DECONVOLVE = (
    "3dDeconvolve -input series.nii.gz -polort 1 -num_stimts 2 -tout "
    "-stim_times 1 '1D: 6 50 94' GAM -stim_label 1 A -stim_times 2 '1D: 28 72' GAM -stim_label 2 B"
)
DIFFERENCE = "-gltsym 'SYM: A -B' -glt_label 1 d"


class Release:
    def __init__(self, checkout):
        self.environment = {**os.environ, "PYTHONPATH": str(checkout)}

    def python(self, *words, folder, code=0):
        command = [sys.executable, *map(str, words)]
        done = subprocess.run(command, cwd=folder, env=self.environment, capture_output=True)
        assert done.returncode == code, done.stderr.decode()
        return done.stdout

    def boldalign(self, *words, code=0):
        flags = "--no-report", "--nprocs", 1
        self.python("-m", "bidsapp", *words, *flags, folder=words[0], code=code)

    def afni(self, line, folder):
        script = "import sys; from bidsapp.afni.main import main; sys.exit(main())"
        self.python("-c", script, *shlex.split(line), folder=folder)


def keep(source, target, *patterns):
    """Copy some results, with the place of their making changed to /data."""
    found = (path for pattern in patterns for path in source.rglob(pattern) if path.is_file())
    for path in (*source.glob("dataset_description.json"), *found):
        copy = target / path.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
        if path.suffix == ".json":
            copy.write_text(path.read_text().replace(str(source.parent), "/data"))


def first_level(release, work, target):
    """Four participants' maps and a saved fit. The last one's job then fails on a rerun."""
    study, names = Study(work), list(CONDITIONS)
    events = [(onset, duration, names[i % 2]) for i, (onset, duration, _) in enumerate(EVENTS)]
    for who in "1234":
        study.add_run(f"sub-0{who}_task-x", events, CONDITIONS, noise=1.0)
    release.boldalign(*study.command(), "--save", "fit")
    study.bold("sub-04_task-x").write_bytes(b"")
    release.boldalign(*study.command(), "--participant-label", "04", code=65)
    maps = [f"sub-*stat-{x}_statmap.*" for x in ("effect", "variance")]
    first = [f"sub-01*{x}.*" for x in ("_design", "_fit", "stat-t_statmap")]
    keep(study.out, target, *maps, *first, "glm_sub-04*")


def registration(release, work, target):
    maps = Maps(work)
    people = "--participant-label", "01", "02", "03"
    release.boldalign(*maps.command(), *FLAT, *people, "--reference", "01")
    keep(maps.out, target / "registered", "*_xfm.*", "*stat-effect_desc-registered*")
    keep(maps.root, target / "unregistered", "sub-02*stat-effect*")


def connectomes(release, work, target):
    study, people = Study(work), [f"sub-{i:02d}" for i in range(12)]
    for who in people:
        path = study.path(study.prep, f"{who}_task-x", "seg-S_stat-mean_timeseries.tsv")
        write_table(path, PARCELS, study.rng.standard_normal((40, len(PARCELS))))
    write_json(study.prep / "task-x_timeseries.json", {"RepetitionTime": 2.0})
    rows = zip(people, *study.rng.standard_normal((2, len(people))).round(2), strict=True)
    write_table(study.raw / "participants.tsv", ["participant_id", "a", "b"], rows)
    release.boldalign(*study.command(), "--stages", "connectome")
    release.boldalign(*study.command("group"), "--stages", "nulledge", "--traits", "a", "b")
    keep(study.out, target, "sub-*relmat.*", "*stat-effect_term-b*relmat.*")
    shutil.copy(study.raw / "participants.tsv", target)


def deconvolution(release, work, target):
    series = 100 + np.random.default_rng(0).standard_normal((3, 3, 2, 60))
    write_image(work / "series.nii.gz", series, tr=2)
    release.afni(f"{DECONVOLVE} -xsave -bucket first -cbucket betas -fitts fitted", work)
    release.afni(f"{DECONVOLVE} {DIFFERENCE} -bucket whole", work)
    keep(work, target, "*.nii.gz", "first.xsave", "first.xmat.1D")


def record(checkout, target):
    release = Release(checkout)
    target.mkdir()
    surface = release.python(Path(__file__).with_name("surface.py"), folder=checkout)
    (target / "surface.json").write_bytes(surface)
    for step in (first_level, registration, connectomes, deconvolution):
        with tempfile.TemporaryDirectory() as work:
            step(release, Path(work), target / step.__name__.replace("_", "-"))


if __name__ == "__main__":
    record(*(Path(word).resolve() for word in sys.argv[1:]))
