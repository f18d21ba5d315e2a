"""The register stage without --roi: a warp of the whole mask."""

import pickle
import shutil
import subprocess
import sys

import nibabel as nb
import numpy as np
import pytest
import SimpleITK
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from bidsapp import compare
from bidsapp.cli.parser import parse_command
from bidsapp.dataset.study import open_study
from bidsapp.methods.warp import fit_warp
from bidsapp.stages.register.dependence import Dependence, _together
from bidsapp.stages.register.jobs import plan
from bidsapp.stages.register.options import RegisterOptions
from tests.studies import only, read_image, read_sidecar, write_image, write_json

pytestmark = pytest.mark.slow

SHAPE = (14, 13, 10)
STRAIGHT, FLIPPED = np.diag([3.0, 3.0, 3.5]), np.diag([-3.0, 3.0, 3.5])
OBLIQUE = Rotation.from_rotvec([0.2, -0.1, 0.3]).as_matrix() @ FLIPPED
SHIFTS = {"01": [0, 0, 0], "02": [2.5, -2, 1], "03": [-1, 1.5, -1], "04": [-1.5, 0.5, 0]}
FORWARD = "*_from-individual_to-reference_mode-image_xfm.nii.gz"
BACKWARD = "*_from-reference_to-individual_mode-image_xfm.nii.gz"
FIT = ["--register-on", "task-loc"]
TWO = ["--participant-label", "02"]
CORE = np.s_[3:-3, 3:-3, 3:-3]


class Waves:
    """Maps of smooth patterns that each participant has shifted: a, b, c of loc, and d of main."""

    def __init__(self, root, linear=STRAIGHT):
        self.root, self.out = root / "maps", root / "out"
        self.affine = from_matvec(linear, -linear @ (np.array(SHAPE) // 2))
        self.points = apply_affine(self.affine, np.moveaxis(np.indices(SHAPE), 0, -1))
        self.rng = np.random.default_rng(0)
        about = {"Name": "maps", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
        write_json(self.root / "dataset_description.json", about)
        for who, shift in SHIFTS.items():
            self.add_participant(who, shift)

    def pattern(self, contrast, shift=(0, 0, 0)):
        rng = np.random.default_rng(ord(contrast))
        waves, phases = 0.2 * rng.standard_normal((3, 12)), rng.uniform(0, 7, 12)
        return np.cos((self.points - shift) @ waves + phases).sum(axis=-1)

    def path(self, who, contrast, stat="effect", scan=None):
        scan = scan or ("task-main" if contrast == "d" else "task-loc")
        name = f"sub-{who}_{scan}_space-Toy_contrast-{contrast}_stat-{stat}_statmap.nii.gz"
        return self.root / f"sub-{who}/func" / name

    def add(self, who, contrast, shift):
        values = self.pattern(contrast, shift) + 0.2 * self.rng.standard_normal(SHAPE)
        write_image(self.path(who, contrast), values, self.affine)

    def add_participant(self, who, shift):
        for contrast in "abcd":
            self.add(who, contrast, shift)

    def command(self, out=None):
        return self.root, out or self.out, "participant", "--stages", "register"

    def find(self, pattern, who="02", out=None):
        return only((out or self.out) / f"sub-{who}", pattern)

    def registered(self, contrast="d", who="02", stat="effect"):
        return self.find(f"*contrast-{contrast}_stat-{stat}_desc-registered_statmap.nii.gz", who)

    def field(self, who="02", out=None):
        """The displacements to the participant, in RAS."""
        return read_image(self.find(FORWARD, who, out))[:, :, :, 0] * [-1, -1, 1]

    def shift(self, who="02", out=None):
        return self.field(who, out)[CORE].mean(axis=(0, 1, 2))

    @property
    def template(self):
        return only(self.out / "group", "*_desc-warp_template.nii.gz")


@pytest.fixture
def waves(tmp_path):
    return Waves(tmp_path)


def itk_transform(path):
    return SimpleITK.DisplacementFieldTransform(
        SimpleITK.ReadImage(path, SimpleITK.sitkVectorFloat64)
    )


@pytest.mark.parametrize("linear", [STRAIGHT, FLIPPED, OBLIQUE], ids=["ras", "las", "oblique"])
def test_simpleitk_applies_the_fields_with_our_result(tmp_path, boldalign, linear):
    waves = Waves(tmp_path, linear)
    boldalign(*waves.command(), *FIT, *TWO, "--reference", "01")
    np.testing.assert_allclose(waves.shift(), SHIFTS["02"], atol=0.3)

    source = SimpleITK.ReadImage(waves.path("02", "d"))
    forward, backward = (itk_transform(waves.find(name)) for name in (FORWARD, BACKWARD))
    theirs = SimpleITK.GetArrayFromImage(SimpleITK.Resample(source, forward)).T
    ours = read_image(waves.registered())
    np.testing.assert_allclose(ours[CORE], theirs[CORE], atol=1e-3)
    assert np.isfinite(ours).all()
    for index in ((4, 4, 4), (9, 7, 5)):
        point = source.TransformIndexToPhysicalPoint(index)
        there_and_back = backward.TransformPoint(forward.TransformPoint(point))
        np.testing.assert_allclose(there_and_back, point, atol=0.05)

    steps = np.stack(np.gradient(waves.points + waves.field(), axis=(0, 1, 2)), axis=-1)
    jacobian = read_image(waves.find("*_jacobian.nii.gz"))
    np.testing.assert_allclose(jacobian, np.linalg.det(steps) / np.linalg.det(linear), atol=1e-3)
    own, other = ([read_image(waves.path(who, x)).ravel() for x in "abc"] for who in ("02", "01"))
    sd = fit_warp(own, other, np.ones(SHAPE), waves.affine).sd
    written = read_image(waves.find("*_sd.nii.gz")).ravel()
    np.testing.assert_allclose(written, np.linalg.norm(sd, axis=1) / np.sqrt(3), rtol=0.01)


def test_sidecars_variances_and_runs(waves, boldalign):
    values = read_image(waves.path("02", "d"))
    write_image(waves.path("02", "d", "variance"), values + 20, waves.affine)
    run = waves.root / "sub-02/func/sub-02_task-rest_space-Toy_desc-preproc_bold.nii.gz"
    write_image(run, values[..., None] * [1, 2], waves.affine, tr=2)
    write_json(run.with_name(run.name.replace(".nii.gz", ".json")), {"RepetitionTime": 2})
    flags = [*TWO, "--register-contrast", "a", "b", "--register-bold", "--register-draws", "200"]
    said = boldalign(*waves.command(), *flags).err
    assert "Only the affine model uses --register-draws" in said

    moved = read_image(waves.registered())
    np.testing.assert_allclose(read_image(waves.registered(stat="variance")), moved + 20, atol=1e-4)
    series = read_image(waves.find("*_desc-registered_bold.nii.gz"))
    np.testing.assert_allclose(series, moved[..., None] * [1, 2], atol=1e-4)
    fitted, tested = (read_sidecar(waves.registered(name)) for name in "ad")
    assert fitted["Circular"] and not tested["Circular"] and tested["NoiseCorrelation"] == 0
    assert tested["RegistrationContrast"] == ["a", "b"]
    assert tested["TransformID"] == read_sidecar(waves.find(FORWARD))["TransformID"]


def test_a_member_is_aligned_to_the_others_alone(waves, boldalign, tmp_path):
    boldalign(*waves.command(), *FIT, *TWO)
    assert list(read_sidecar(waves.template)["Members"]) == list(SHIFTS)
    assert read_sidecar(waves.find(FORWARD))["ReferenceParticipants"] == ["01", "03", "04"]

    others = [[read_image(waves.path(who, x)) for x in "abc"] for who in ("01", "03", "04")]
    weights = 1 / np.var(others, axis=(2, 3, 4)).mean(axis=1)
    mean = np.moveaxis(np.average(others, axis=0, weights=weights), 0, -1)
    image = write_image(tmp_path / "others.nii.gz", mean, waves.affine)
    boldalign(*waves.command(tmp_path / "plain"), *FIT, *TWO, "--reference", image)
    np.testing.assert_allclose(waves.field(), waves.field(out=tmp_path / "plain"), atol=0.02)
    flags = [*TWO, "--reference", image, "--register-contrast", "a", "b"]
    assert "3 volumes, for the 2 contrasts" in boldalign(*waves.command(), *flags, code=64).err


def test_array_tasks_share_one_template(waves, boldalign):
    boldalign(*waves.command(), *FIT, *TWO)
    said = boldalign(*waves.command(), *FIT, "--participant-label", "03").err
    assert "register task-loc: unchanged since the last run" in said
    references = {read_sidecar(waves.registered(who=who))["Reference"] for who in ("02", "03")}
    assert len(references) == 1
    assert "2 skipped" in boldalign(*waves.command(), *FIT, *TWO).err
    waves.add("04", "a", [1, 1, 1])
    assert "2 done" in boldalign(*waves.command(), *FIT, *TWO).err


def test_tasks_that_race_for_the_template_give_the_files_of_one_command(waves, boldalign, tmp_path):
    boldalign(*waves.command(tmp_path / "alone"), *FIT, *TWO, "03")
    command = [sys.executable, "-m", "bidsapp", *waves.command(), *FIT, "--no-report"]
    tasks = [subprocess.Popen([*command, "--participant-label", who]) for who in ("02", "03")]
    assert [task.wait() for task in tasks] == [0, 0]
    assert compare.main([str(tmp_path / "alone"), str(waves.out), "--exact"]) == 0


def test_a_saved_template_needs_no_other_participant(waves, boldalign, tmp_path):
    boldalign(*waves.command(), *FIT, *TWO)
    for who in ("01", "03", "04"):
        waves.path(who, "a").write_bytes(b"damaged")
    later, saved = tmp_path / "later", ["--reference", waves.template]
    boldalign(*waves.command(later), *TWO, *saved)
    np.testing.assert_array_equal(waves.field(out=later), waves.field())

    waves.add_participant("05", [0, 2.5, 0])
    waves.path("05", "b").unlink()
    said = boldalign(*waves.command(later), "--participant-label", "05", *saved).err
    assert "sub-05 has no map of b, and is fitted on the rest" in said
    np.testing.assert_allclose(waves.shift("05", later), [0, 2.5, 0], atol=0.5)
    about = read_sidecar(waves.find(FORWARD, "05", later))
    assert about["ReferenceParticipants"] == list(SHIFTS)
    assert about["Reference"] == read_sidecar(waves.find(FORWARD))["Reference"]


def test_a_member_whose_maps_changed_is_not_subtracted(waves, boldalign, tmp_path):
    boldalign(*waves.command(), *FIT, *TWO)
    waves.add("02", "a", SHIFTS["02"])
    flags = [*TWO, "--reference", waves.template]
    assert "holds other data of sub-02" in boldalign(*waves.command(), *flags, code=65).err

    other = Waves(tmp_path / "other", FLIPPED)
    said = boldalign(*other.command(), *flags).err
    assert "taken to be someone else" in said and "another grid" in said
    assert read_sidecar(other.find(FORWARD))["ReferenceParticipants"] == list(SHIFTS)
    np.testing.assert_allclose(other.shift(), SHIFTS["02"], atol=0.5)


def test_a_template_that_is_not_its_sidecars_is_refused(waves, boldalign, tmp_path):
    boldalign(*waves.command(), *FIT, *TWO)
    alone = shutil.copy(waves.template, tmp_path / "copy.nii.gz")
    said = boldalign(*waves.command(), *FIT, *TWO, "--reference", alone, code=64).err
    assert "needs its JSON file" in said
    flags = [*waves.command(), *TWO, "--reference", waves.template]
    assert "not of a" in boldalign(*flags, "--register-contrast", "a", code=64).err
    write_image(waves.template, 2 * read_image(waves.template), waves.affine)
    assert "not the image that its sidecar describes" in boldalign(*flags, code=65).err


def test_a_mask_missing_voxels_and_a_damaged_participant(waves, boldalign, tmp_path):
    inside = np.zeros(SHAPE, dtype=bool)
    inside[2:, :, 4:6] = True
    values = read_image(waves.path("02", "d"))
    values[7, 6, 4] = np.nan
    write_image(waves.path("02", "d"), values, waves.affine)
    waves.path("04", "b").write_bytes(b"damaged")
    mask = write_image(tmp_path / "mask.nii.gz", inside, waves.affine)
    said = boldalign(*waves.command(), *FIT, *TWO, "--mask", mask).err
    assert "The template leaves out sub-04" in said
    np.testing.assert_array_equal(np.isfinite(read_image(waves.registered())), inside)

    waves.path("03", "b").write_bytes(b"damaged")
    said = boldalign(*waves.command(), *FIT, *TWO, code=65).err
    assert "2 have usable data" in said and "needs the results of register task-loc" in said


def test_runs_are_combined_by_their_precision(waves, boldalign):
    waves.path("02", "a").unlink()
    for run, shift, variance in ((1, [2, 0, 0], 1), (2, [-2, 0, 0], 1000)):
        scan = f"task-loc_run-{run}"
        write_image(waves.path("02", "a", scan=scan), waves.pattern("a", shift), waves.affine)
        write_image(waves.path("02", "a", "variance", scan), np.full(SHAPE, variance), waves.affine)
    boldalign(*waves.command(), *TWO, "--reference", "01", "--register-contrast", "a")
    np.testing.assert_allclose(waves.shift(), [2, 0, 0], atol=0.4)


def test_the_reference_and_a_participant_without_signal_stay(waves, boldalign):
    for contrast in "abc":
        write_image(waves.path("02", contrast), np.ones(SHAPE), waves.affine)
    said = boldalign(*waves.command(), *FIT, *TWO, "01", "--reference", "01").err
    assert said.count("share no pattern") == 1
    for who in ("01", "02"):
        assert not waves.field(who).any()
        source = read_image(waves.path(who, "d"))
        np.testing.assert_array_equal(read_image(waves.registered(who=who)), source)
    assert nb.load(waves.find(FORWARD)).header.get_intent()[0] == "vector"


def test_jobs_can_be_sent_to_other_machines(waves, boldalign):
    options = parse_command([*map(str, waves.command()), *FIT]).options(RegisterOptions)
    jobs = pickle.loads(pickle.dumps(plan(open_study(options.selection), options)))  # noqa: S301
    assert [job.first for job in jobs] == [True, False, False, False, False]
    assert all(job.memory for job in jobs) and waves.path("04", "c") in jobs[0].inputs
    assert not any("sub-04" in path.name for path in jobs[1].inputs)
    assert "applied to 4 maps" in boldalign(*waves.command(), *FIT, "--dry-run").out
    assert not waves.out.exists()


def test_one_contrast_may_stand_before_the_folders_and_roi_takes_only_one(waves, boldalign):
    flags = ["--register-contrast", "a", *waves.command(), "--dry-run"]
    assert "a warp of a to" in boldalign(*flags).out
    said = boldalign(*flags, "--register-contrast", "b", "--roi", "0,0,0,15", code=64).err
    assert "--roi fits one contrast" in said


def test_a_difference_of_two_fitted_maps_is_circular():
    half = 0.5**0.5
    assert _together([Dependence(None, False, half), Dependence(None, False, -half)]).circular
    weak = _together([Dependence(None, False, r) for r in (0.04, -0.04, 0.04, -0.04, 0.0)])
    assert not weak.circular and weak.correlation == pytest.approx(0.08)


@pytest.mark.slow
def test_a_member_in_other_units_is_named(waves, boldalign):
    for contrast in "abc":
        path = waves.path("03", contrast)
        write_image(path, read_image(path) / 100, waves.affine)
    flags = ["--register-on", "task-loc", "--participant-label", "02"]
    assert "maps of sub-03 vary far less" in boldalign(*waves.command(), *flags).err
