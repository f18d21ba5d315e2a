"""connectome on pairs of GIFTI files, against plain means and against the same data as CIFTI."""

import nibabel as nb
import numpy as np
import pytest

from bidsapp.dataset.matrices import read_matrix
from tests.studies import only, read_sidecar, read_table, write_json
from tests.surfaces import write_gifti

FLAGS = ("--stages", "connectome", "--polort", 0, "--confounds", "none")
RUN = "sub-01_task-x_run-1"
# Each hemisphere's labels, as FreeSurfer numbers them. The last vertex is the medial wall.
LABELS = np.array([1, 1, 2, 2, 2, 3, 3, 0, -1])
NAMES = {0: "unknown", 1: "front", 2: "top", 3: "back", 4: "unused"}
CORTEX = np.arange(8)
Axis = nb.cifti2.BrainModelAxis
AXIS = Axis.from_surface(CORTEX, 9, "CortexLeft") + Axis.from_surface(CORTEX, 9, "CortexRight")


def write_labels(path, labels=LABELS, names=NAMES, **meta):
    table = nb.gifti.GiftiLabelTable()
    for key, name in names.items():
        table.labels.append(nb.gifti.GiftiLabel(key))
        table.labels[-1].label = name
    array = nb.gifti.GiftiDataArray(np.int32(labels), "label")
    about = nb.gifti.GiftiMetaData(meta)
    nb.save(nb.GiftiImage(darrays=[array], labeltable=table, meta=about), path)
    return path


def write_dlabel(path, labels, names, axis=AXIS):
    table = {key: (name, (0, 0, 0, 1)) for key, name in enumerate(["???", *names])}
    rows = nb.cifti2.LabelAxis(["atlas"], [table])
    nb.Cifti2Image(np.float32([labels]), (rows, axis)).to_filename(path)
    return path


def gifti(study, side, name=RUN):
    return study.path(study.prep, name, f"hemi-{side}_space-fsLR_bold.func.gii")


def add_run(study, name=RUN, vertices=9):
    write_json(study.prep / "task-x_bold.json", {"RepetitionTime": 2})
    series = study.rng.normal(50, 1, (2, 30, vertices)).astype("f4")
    for side, values in zip("LR", series, strict=True):
        write_gifti(gifti(study, side, name), values)
    return series


def as_cifti(study, values, axis=AXIS):
    """Put a CIFTI file in the place of the pair."""
    for side in "LR":
        gifti(study, side).unlink()
    path = study.path(study.prep, RUN, "space-fsLR_bold.dtseries.nii")
    nb.Cifti2Image(values, (nb.cifti2.SeriesAxis(0, 2, 30), axis)).to_filename(path)


def run(boldalign, study, atlas, *flags):
    boldalign(*study.command(), *FLAGS, "--atlas", atlas, *flags)
    path = only(study.out, "*relmat.tsv")
    found = read_matrix(path)
    path.unlink()
    return found


@pytest.mark.slow
def test_both_hemispheres_make_the_matrix_that_cifti_does(boldalign, study):
    series = add_run(study)
    pair = [write_labels(study.root / f"{side}.aparc.label.gii") for side in ("lh", "rh")]
    names = tuple(f"{side}_{name}" for side in "LR" for name in ("front", "top", "back"))
    keys = np.r_[LABELS[:8], np.where(LABELS[:8] > 0, LABELS[:8] + 3, 0)]
    dlabel = write_dlabel(study.root / "aparc.dlabel.nii", keys, names)
    means = [half[:, np.equal(LABELS, key)].mean(1, float) for half in series for key in (1, 2, 3)]

    found = [run(boldalign, study, atlas) for atlas in (*pair, dlabel)]
    assert found[0].path.name == f"{RUN}_space-fsLR_atlas-aparc_stat-pearsoncorrelation_relmat.tsv"
    sources = read_sidecar(found[0].path)["Sources"]
    assert sum(uri.endswith(".func.gii") for uri in sources) == 2
    as_cifti(study, np.hstack(series[:, :, CORTEX]))
    found += [run(boldalign, study, atlas) for atlas in (pair[0], dlabel)]
    for matrix in found:
        assert matrix.names == names
        np.testing.assert_allclose(matrix.values, np.corrcoef(means), atol=1e-9)


def test_a_parcel_of_a_dlabel_file_may_span_both_hemispheres(boldalign, study):
    series = add_run(study)
    keys = np.array([1] * 6 + [2] * 2 + [1] + [2] * 7)
    dlabel = write_dlabel(study.root / "nets.dlabel.nii", keys, "ab")
    masks = [write_gifti(study.root / f"m.{x}.shape.gii", [np.arange(9) > 0]) for x in "LR"]
    found = run(boldalign, study, dlabel, "--mask", masks[0])
    joined, inside = np.hstack(series[:, :, CORTEX]), np.arange(16) % 8 > 0
    means = [joined[:, inside & (keys == key)].mean(1, float) for key in (1, 2)]
    np.testing.assert_allclose(found.values, np.corrcoef(means), atol=1e-9)
    coverage = read_table(only(study.out, "*coverage_bold.tsv"))["coverage"]
    np.testing.assert_allclose(coverage, [5 / 7, 1])
    log = boldalign(*study.command(), *FLAGS, "--atlas", dlabel, "--dry-run").err
    assert found.names == ("a", "b") and "over both as one parcel: a, b." in log


def test_labels_that_differ_keep_their_names_and_order(boldalign, study):
    add_run(study)
    names = dict(enumerate("-abcdef"))
    path = write_labels(study.root / "atlas-G_hemi-L_dseg.label.gii", np.arange(9) % 3 + 4, names)
    write_labels(study.root / "atlas-G_hemi-R_dseg.label.gii", names=names)
    assert run(boldalign, study, path).names == tuple("abcdef")


def test_hemispheres_that_do_not_match_are_refused(boldalign, study):
    series = add_run(study)
    left, right = (study.root / f"atlas-G_hemi-{side}_dseg.label.gii" for side in "LR")
    command = *study.command(), *FLAGS, "--atlas", write_labels(left)
    assert right.name in boldalign(*command, code=65).err
    write_labels(right, AnatomicalStructurePrimary="CortexLeft")
    assert "different ones" in boldalign(*command, code=65).err
    write_labels(right, LABELS[:7])
    assert "7 vertices" in boldalign(*command, code=65).err
    write_labels(right)
    write_gifti(gifti(study, "R"), series[1, :29])
    assert "same volumes" in boldalign(*command, code=65).err
    write_gifti(gifti(study, "R", "sub-01_task-x_run-2"), series[1])
    assert "no file of the hemisphere L" in boldalign(*command, code=65).err


@pytest.mark.slow
def test_a_real_atlas_gives_one_matrix_in_both_formats(boldalign, study, data):
    dlabel = only(data / "cifti-examples", "*.dlabel.nii")
    image = nb.load(dlabel)
    axis, keys = image.header.get_axis(1), image.get_fdata()[0]
    series = add_run(study, vertices=32492)
    from_gifti = run(boldalign, study, dlabel)
    halves = [
        half[:, axis.vertex[rows]]
        for half, (_, rows, _) in zip(series, axis.iter_structures(), strict=True)
    ]
    as_cifti(study, np.hstack(halves), axis)
    means = [np.hstack(halves)[:, keys == key].mean(1, float) for key in np.unique(keys[keys > 0])]
    for found in (from_gifti, run(boldalign, study, dlabel)):
        np.testing.assert_allclose(found.values, np.corrcoef(means), atol=1e-8)
