"""Smoothing, clusters, masks and folds on CIFTI and GIFTI, through the command line."""

import shutil
import subprocess
from types import SimpleNamespace

import nibabel as nb
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.sparse import csgraph

from bidsapp.dataset.geometry import Layout, Locations, listed_grid
from bidsapp.dataset.masks import by_hemisphere
from bidsapp.dataset.meshes import find_meshes
from bidsapp.dataset.study import open_study
from bidsapp.dataset.surfaces import open_data
from bidsapp.methods.surfaces import surface_kernel, surface_paths, voxel_kernel
from bidsapp.options.selection import Selection
from bidsapp.stages.common.smoothing import smooth_structures
from bidsapp.stages.sync.folds import find_folds
from tests.studies import only, read_sidecar, write_json
from tests.surfaces import SIDES, sheet, write_gifti, write_mesh

pytestmark = pytest.mark.slow

Axis = nb.cifti2.BrainModelAxis
POINTS, TRIANGLES = sheet(10, 12)
CORTEX = np.arange(120) // 12 != 4  # the fifth row is the medial wall
AFFINE = np.diag([2.0, 2, 2, 1])
THALAMUS = np.argwhere(np.ones((3, 2, 2)))
AXIS = (
    Axis.from_surface(np.flatnonzero(CORTEX), 120, "CortexLeft")
    + Axis.from_surface(np.flatnonzero(CORTEX), 120, "CortexRight")
    + Axis("ThalamusLeft", THALAMUS, None, AFFINE, (6, 2, 2))
    + Axis("ThalamusRight", np.add(THALAMUS, [3, 0, 0]), None, AFFINE, (6, 2, 2))
)
AREA = 2 * np.sqrt(3)  # of a vertex that is not at the sheet's border


@pytest.fixture
def mesh(study):
    """Put a template's sheets in the dataset. The right one lies 50 mm to the right."""
    for side, shift in (("L", 0), ("R", 50)):
        path = study.prep / f"tpl-fsLR_hemi-{side}_midthickness.surf.gii"
        write_mesh(path, np.add(POINTS, [shift, 0, 0]), TRIANGLES)


def write_cifti(path, rows, values, axis=AXIS):
    path.parent.mkdir(parents=True, exist_ok=True)
    nb.Cifti2Image(np.float32(values), (rows, axis)).to_filename(path)
    return path


def read(folder, pattern):
    return open_data(only(folder, pattern)).matrix()[0]


def glm_effect(study, boldalign, *flags, pattern="fsLR"):
    """With least squares and no scaling, the fit is linear and so commutes with smoothing."""
    log = boldalign(*study.command(), "--space=fsLR", "--noise=ols", "--scaling=none", *flags).err
    return read(study.out, f"sub-01*{pattern}*contrast-face_stat-effect_*ii"), log


def add_run(study):
    study.add_run(noise=1.0)
    write_json(study.raw / "task-x_bold.json", {"RepetitionTime": 2})
    return study.bold().with_name("sub-01_task-x_run-1"), study.rng.normal(9, 1, (80, 240))


def test_cifti_is_smoothed_within_structures(study, boldalign, mesh):
    stem, series = add_run(study)
    series[:, 20] = 0  # no data, which must not dim its neighbours
    path = stem.with_name(f"{stem.name}_space-fsLR_bold.dtseries.nii")
    write_cifti(path, nb.cifti2.SeriesAxis(0, 2, 80), series)
    plain, _ = glm_effect(study, boldalign)
    smoothed, log = glm_effect(study, boldalign, "--smoothing", 6)
    kernels = [
        surface_kernel(POINTS, TRIANGLES, 6, CORTEX & (np.arange(120) != 20)),
        surface_kernel(POINTS, TRIANGLES, 6, CORTEX),
        *[voxel_kernel(THALAMUS, AFFINE, 6)] * 2,
    ]
    parts = np.split(np.delete(plain, 20), [107, 215, 227])
    expected = np.concatenate([kernel @ x for kernel, x in zip(kernels, parts, strict=True)])
    np.testing.assert_allclose(smoothed, np.insert(expected, 20, np.nan), atol=1e-5)
    assert "1 constant in a run" in log
    meshes = read_sidecar(only(study.out, "*contrast-face_stat-effect_*.nii"))["Meshes"]
    assert meshes == [f"tpl-fsLR_hemi-{side}_midthickness.surf.gii" for side in SIDES]


def test_decoding_smoothed_cifti_is_decoding_what_was_smoothed_before(study, boldalign, mesh):
    kernels = [surface_kernel(POINTS, TRIANGLES, 6, CORTEX)] * 2
    kernel = sparse.block_diag([*kernels, *[voxel_kernel(THALAMUS, AFFINE, 6)] * 2])
    runs = {}
    for run in (1, 2):
        study.add_run(f"sub-01_task-x_run-{run}")
        path = study.bold().with_name(f"sub-01_task-x_run-{run}_space-fsLR_bold.dtseries.nii")
        runs[path] = study.rng.normal(9, 1, (80, 240))
    write_json(study.raw / "task-x_bold.json", {"RepetitionTime": 2})
    courses = []
    for before, flags in ((sparse.eye(240), ["--smoothing=6"]), (kernel, [])):
        for path, series in runs.items():
            write_cifti(path, nb.cifti2.SeriesAxis(0, 2, 80), series @ before.T)
        boldalign(*study.command(), "--stages=decode", "--space=fsLR", "--noise=ols", *flags)
        courses.append(pd.read_csv(only(study.out, "*run-1*decoded_timeseries.tsv"), sep="\t"))
    np.testing.assert_allclose(*courses, atol=1e-3)


def test_a_parcel_takes_in_its_unlabelled_neighbours_when_smoothed(study, boldalign, mesh):
    stem, series = add_run(study)
    path = stem.with_name(f"{stem.name}_space-fsLR_bold.dtseries.nii")
    write_cifti(path, nb.cifti2.SeriesAxis(0, 2, 80), series)
    labels = np.zeros(120)
    labels[[14, 16]] = 1, 2
    atlas = write_gifti(study.root / "L.a.label.gii", [labels])
    flags = "--stages=connectome", "--space=fsLR", "--smoothing=6", "--polort=0", "--confounds=none"
    boldalign(*study.command(), *flags, "--atlas", atlas, report=True)
    sampled = "on the fsLR surface (120 vertices per hemisphere) and in subcortical voxels"
    assert sampled in (study.out / "sub-01.html").read_text()
    written = pd.read_csv(only(study.out, "*_timeseries.tsv"), sep="\t").iloc[:, 0]
    expected = surface_kernel(POINTS, TRIANGLES, 6, CORTEX) @ series[:, :108].T
    assert np.corrcoef(written, expected[14])[0, 1] > 0.9999


@pytest.mark.parametrize("wall", ["label", "mask"])
def test_gifti_is_not_smoothed_across_its_own_hemispheres_wall(study, boldalign, mesh, wall):
    stem, series = add_run(study)
    cortices, flags = {"L": CORTEX, "R": CORTEX[::-1]}, []
    for side, cortex in cortices.items():
        path = stem.with_name(f"{stem.name}_hemi-{side}_space-fsLR_bold.func.gii")
        write_gifti(path, series[:, :120])
        if wall == "mask":
            flags = ["--mask", write_gifti(study.root / f"cortex.{side}.shape.gii", [cortex])]
        else:
            name = f"tpl-fsLR_hemi-{side}_desc-nomedialwall_dparc.label.gii"
            write_gifti(study.prep / name, [cortex])
    plain, _ = glm_effect(study, boldalign, pattern="hemi-L")
    _, log = glm_effect(study, boldalign, "--smoothing", 6, *flags, pattern="hemi-L")
    assert "medial wall" not in log
    for side, cortex in cortices.items():
        smoothed = read(study.out, f"sub-01*hemi-{side}*contrast-face_stat-effect_*ii")
        expected = surface_kernel(POINTS, TRIANGLES, 6, cortex) @ plain[cortex]
        np.testing.assert_allclose(smoothed[cortex], expected, atol=1e-5)
        assert np.isnan(smoothed[~cortex]).all()


@pytest.mark.parametrize("fwhm", [0, 6])
def test_a_wall_of_zeros_is_counted_and_only_constant_cortex_warns(study, boldalign, mesh, fwhm):
    stem, series = add_run(study)
    series = series[:, :120] * CORTEX
    path = stem.with_name(f"{stem.name}_hemi-L_space-fsLR_bold.func.gii")
    write_gifti(study.prep / "tpl-fsLR_hemi-L_desc-nomedialwall_dparc.label.gii", [CORTEX])
    for faults in ({}, {"constant in a run": 1}):
        write_gifti(path, series)
        _, log = glm_effect(study, boldalign, "--smoothing", fwhm)
        assert ("left out" in log) == ("1 constant in a run" in log) == bool(faults)
        counts = read_sidecar(only(study.out, "*_mask.*gii"))["VoxelsLeftOut"]
        assert counts == {"on the medial wall": 12, **faults}
        series[:, 20] = 0


@pytest.mark.parametrize(
    ("name", "twin"),
    [
        ("sub-L_hemi-L_mask.label.gii", "sub-L_hemi-R_mask.label.gii"),
        ("L.atlasroi.32k_fs_LR.shape.gii", "R.atlasroi.32k_fs_LR.shape.gii"),
        ("lh.cortex.label.gii", "rh.cortex.label.gii"),
        ("ALL.shape.gii", None),
        ("hemi-L_mask.nii.gz", None),
    ],
)
def test_a_twin_is_found_by_its_name(tmp_path, name, twin):
    assert by_hemisphere(tmp_path / name).get("R") == (twin and tmp_path / twin)


def group_effects(study):
    """Noise, with effects in two vertices either side of the wall, a patch, and both thalami."""
    effects = study.rng.normal(size=(10, 240))
    effects[:, [40, 41, 52, 53]] += 9
    effects[:, [108 + 14, 108 + 15, 108 + 26]] -= [9, 30, 9]
    effects[:, 216:] += 9
    return np.float32(effects)


def add_map(study, number, ending):
    ending = ending.format("space-fsLR_contrast-a_stat-effect_statmap")
    return study.path(study.prep, f"sub-{number:02}_task-x", ending)


def test_cifti_clusters_are_measured_by_area_and_named(study, boldalign, mesh):
    effects = group_effects(study)
    for i, values in enumerate(effects):
        write_cifti(add_map(study, i, "{}.dscalar.nii"), nb.cifti2.ScalarAxis(["a"]), [values])
    names = {key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", "V1", "deep"])}
    labels = [np.repeat([0, 1, 2], [108, 108, 24])]
    atlas = write_cifti(study.root / "a.dlabel.nii", nb.cifti2.LabelAxis(["a"], [names]), labels)
    boldalign(*study.command("group"), "--cluster-p=1e-5", "--cluster-atlas", atlas, report=True)
    table = pd.read_csv(only(study.out, "*_clusters.tsv"), sep="\t")
    assert sorted(table.structure[:2]) == ["ThalamusLeft", "ThalamusRight"]
    assert list(table.structure[2:]) == ["CortexRight", "CortexLeft", "CortexLeft"]
    np.testing.assert_allclose(table.area_mm2, [48, 48, 3 * AREA, 2 * AREA, 2 * AREA], atol=0.01)
    np.testing.assert_array_equal(table.volume_mm3, [96, 96, np.nan, np.nan, np.nan])
    assert list(table.label.fillna("")) == ["deep", "deep", "V1", "", ""]
    patch = table.iloc[2]
    assert [patch.vertex, patch.x, patch.y, patch.z] == [15, 57, 1.73, 0]
    assert patch.peak_t == pytest.approx(stats.ttest_1samp(effects[:, 123], 0)[0], rel=1e-4)
    assert (table.filter(like="p_fwe") < 0.02).all(axis=None)
    assert "at CortexRight, vertex 15 (57, 2, 0 mm)." in (study.out / "group.html").read_text()


@pytest.mark.parametrize("route", ["flags", "model"])
def test_a_pair_of_gifti_files_is_corrected_as_one_cifti_file(study, boldalign, mesh, route):
    effects, cortices = group_effects(study)[:, :216], AXIS[:216]
    for i, values in enumerate(effects):
        rows = nb.cifti2.ScalarAxis(["a"])
        write_cifti(add_map(study, i, "{}.dscalar.nii"), rows, [values], cortices)
    boldalign(*study.command("group"), "--permutations=200")
    kinds = ("q", "tfce", "pFweVoxel", "pFweSize", "pFweMass", "pFweTfce")
    expected = {kind: read(study.out, f"*stat-{kind}_*.nii") for kind in kinds}
    flags = ["--permutations=200"]
    if route == "model":
        flags = ["--model", shutil.copy(only(study.out, "*_smdl.json"), study.root)]
    shutil.rmtree(study.out)
    for i, values in enumerate(effects):
        add_map(study, i, "{}.dscalar.nii").unlink()
        for side, half in zip(SIDES, np.split(values, 2), strict=True):
            full = np.insert(half, [48] * 12, np.nan)
            write_gifti(add_map(study, i, f"hemi-{side}_{{}}.func.gii"), [full])
    for side, shift in (("L", 1), ("R", 200)):
        atlas = write_gifti(study.root / f"{side}.a.label.gii", [np.arange(120) + shift])
    boldalign(*study.command("group"), *flags, "--cluster-atlas", atlas, report=route == "flags")
    for side, shift in (("L", 1), ("R", 200)):
        table = pd.read_csv(only(study.out, f"*hemi-{side}*_clusters.tsv"), sep="\t")
        assert len(table) and (table.label == table.vertex + shift).all()
    for kind in kinds:
        halves = [read(study.out, f"*hemi-{side}*stat-{kind}_*.gii")[CORTEX] for side in SIDES]
        np.testing.assert_allclose(np.concatenate(halves), expected[kind], rtol=1e-5)
    assert read_sidecar(only(study.out, "*hemi-R*_clusters.tsv"))["CorrectedOverBothHemispheres"]

    add_map(study, 0, "hemi-R_{}.func.gii").unlink()
    assert "each is corrected by itself" in boldalign(*study.command("group"), *flags).err
    sidecar = read_sidecar(only(study.out, "*hemi-L*_clusters.tsv"))
    assert not sidecar["CorrectedOverBothHemispheres"]


def test_the_hemispheres_of_a_test_share_their_colour_scales(study, boldalign, mesh, monkeypatch):
    from bidsapp.report.maps import Brain

    for i in range(12):
        for side, effect in zip(SIDES, (2, 20), strict=True):
            values = study.rng.normal(effect, 1, 120)
            write_gifti(add_map(study, i, f"hemi-{side}_{{}}.func.gii"), [values])
    scales, figure = [], Brain.figure

    def noting(*arguments, **keywords):
        scales.append((keywords["threshold"], keywords["limit"]))
        return figure(*arguments, **keywords)

    monkeypatch.setattr(Brain, "figure", noting)
    boldalign(*study.command("group"), "--permutations=100", report=True)
    assert len(scales) == 4 and scales[:2] == scales[2:]  # uncorrected and corrected, twice
    assert "(120 vertices per hemisphere)" in (study.out / "group.html").read_text()


def test_a_pair_that_cannot_be_planned_again_is_marked_outdated(study, boldalign, mesh):
    for i in range(5):
        for side in SIDES:
            write_gifti(add_map(study, i, f"hemi-{side}_{{}}.func.gii"), [study.rng.random(120)])
    command = [*study.command("group"), "--permutations=0", "--analysis-label=first"]
    page = study.out / "group.html"
    boldalign(*command, report=True)
    boldalign(*command, "--participant-label=00", report=True, code=65)
    assert "Outdated: Second level" in page.read_text()
    boldalign(*command, report=True)
    assert "Outdated" not in page.read_text()


def meshes_in(study, space, given=()):
    (study.raw / "sub-01").mkdir(exist_ok=True)
    return find_meshes(open_study(Selection(study.raw, study.out, mesh=given)), {"space": space})


def test_folds_are_patches_although_fsaverage_scatters_neighbours_in_its_files(study):
    grid, files = listed_grid(10242, Layout("gifti", "CortexLeft")), meshes_in(study, "fsaverage5")
    mesh = files.read(grid)["L"]
    folds = find_folds(Locations(grid, np.arange(10242)), files)
    paths = surface_paths(mesh.coordinates, mesh.triangles)
    for fold in range(4):
        inside = folds == fold
        sizes = np.bincount(csgraph.connected_components(paths[inside][:, inside])[1])
        assert abs(inside.sum() - 10242 / 4) < 1 and sizes.max() > 0.99 * inside.sum()
    assert np.mean(np.ptp(folds[mesh.triangles], axis=1) > 0) < 0.06


def test_each_hemisphere_and_the_subcortex_are_shared_among_the_folds(study, mesh):
    study.add_run()
    selection = Selection(study.raw, study.out, derivatives=(study.prep,))
    files = find_meshes(open_study(selection), {"space": "fsLR"})
    folds = find_folds(Locations(listed_grid(240, Layout("cifti", AXIS)), np.arange(240)), files)
    counts = [np.bincount(part).tolist() for part in np.split(folds, [108, 216])]
    assert counts == [[27] * 4, [27] * 4, [6] * 4]


@pytest.mark.skipif(not shutil.which("wb_command"), reason="Connectome Workbench is not installed")
def test_smoothing_agrees_with_workbench(study, data):
    """On real maps of myelin and thickness, and on white noise in all 91,282 greyordinates."""
    examples = data / "cifti-examples"
    given = tuple(sorted((data / "fslr-32k").glob("*midthickness.surf.gii")))
    axis = open_data(examples / "ones.dscalar.nii").grid.layout.detail
    noise = study.rng.normal(size=(2, len(axis)))
    for path in (
        examples / "Conte69.MyelinAndCorrThickness.32k_fs_LR.dtseries.nii",
        write_cifti(study.root / "noise.dtseries.nii", nb.cifti2.SeriesAxis(0, 1, 2), noise, axis),
    ):
        target = study.root / "smoothed.dtseries.nii"
        command = ["wb_command", "-cifti-smoothing", path, "4", "4", "COLUMN", target, "-fwhm"]
        subprocess.run(
            [*command, "-left-surface", given[0], "-right-surface", given[1]], check=True
        )
        image, expected = open_data(path), nb.load(target).get_fdata()
        # A third volume makes every series vary, also where both maps are 0.
        ours = np.float32([*image.matrix(), np.full(image.grid.size, -99)])
        run = SimpleNamespace(meshes=meshes_in(study, "fsLR", given))
        scans = [SimpleNamespace(keep=np.ones(3, bool), run=run)]
        smooth_structures(ours, scans, Locations(image.grid, np.arange(image.grid.size)), 4.0, 1)
        for name, part, _ in image.grid.layout.detail.iter_structures():
            for row in range(2):
                assert np.corrcoef(ours[row, part], expected[row, part])[0, 1] > 0.99, name
        np.testing.assert_allclose(ours[:2].std(axis=1), expected.std(axis=1), rtol=0.01)
