"""A planted peak is drawn where it lies, and on the side that the figure says."""

import base64
import io
import re
import subprocess
import sys
from dataclasses import replace

import nibabel as nb
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure as Canvas
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from bidsapp.dataset.geometry import Grid, Layout, Locations, listed_grid
from bidsapp.dataset.meshes import MeshFiles, _fsaverage5
from bidsapp.dataset.structures import find_structures
from bidsapp.messages import collecting
from bidsapp.report.anatomy import find_template
from bidsapp.report.colours import Scale
from bidsapp.report.cortex import Cortex
from bidsapp.report.maps import Brain
from bidsapp.report.views import triangles_seen
from bidsapp.report.volumes import Voxels
from bidsapp.stages.secondlevel.figures import design_figure
from tests.studies import write_image

pytestmark = pytest.mark.slow

SCALE = Scale("z", 3.0, 5.0, signed=True)
TURNS = {
    "plain": np.diag([3.0, 3, 4]),
    "flipped": np.diag([-3.0, 3, 4]),
    "swapped": np.array([[0, 0, -4.0], [3, 0, 0], [0, -3, 0]]),
    "oblique": nb.eulerangles.euler2mat(0.3, 0.1, -0.2) @ np.diag([-3.0, 3, 4]),
}


def centre_of(picture, drawn):
    """The mean position, in the axes' mm, of a picture's pixels that are `drawn`."""
    left, right, bottom, top = picture.get_extent()
    rows, columns = np.nonzero(drawn if picture.origin == "lower" else drawn[::-1])
    across, up = (columns.mean() + 0.5) / drawn.shape[1], (rows.mean() + 0.5) / drawn.shape[0]
    return left + across * (right - left), bottom + up * (top - bottom)


@pytest.mark.parametrize("turn", TURNS)
def test_a_voxel_is_drawn_at_its_millimetres(turn):
    affine = nb.affines.from_matvec(TURNS[turn], [-30, -20, 10])
    voxels = np.argwhere(np.ones((7, 6, 5)))
    values = np.where((voxels == (6, 1, 0)).all(axis=1), -4.0, 0.5)
    peak, mm = int(values.argmin()), nb.affines.apply_affine(affine, (6, 1, 0))
    part = Voxels("", np.arange(len(voxels)), voxels, affine, "MNI152NLin6Asym", None)
    tolerance = 1.0 if turn == "oblique" else 1e-6  # which is drawn on a grid of 1.5 or 2 mm

    planes, glass = Canvas(), Canvas()
    part.draw_planes(planes.add_subplot(), values, SCALE, peak)
    part.draw_glass(glass.add_subplot(), values, SCALE)
    for canvas in (planes, glass):
        panels = [axes for axes in canvas.axes if axes.images]
        for axis, panel in zip(range(3), panels, strict=True):
            overlay = panel.images[-1]
            centre = centre_of(overlay, ~np.ma.getmaskarray(overlay.get_array()))
            assert centre == pytest.approx(np.delete(mm, axis), abs=tolerance)
            assert overlay.get_array().min() == -4 and not panel.xaxis_inverted()


def test_the_template_is_the_caches_or_else_nilearns(tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    box = np.array([[-9.0, -9, -9], [9, 9, 9]])
    assert "ICBM" in find_template("MNI152Lin", box).name
    assert not list(tmp_path.iterdir())
    for space in ("T1w", "MNIInfant+1", None):
        assert find_template(space, box) is None
    assert find_template("MNI152Lin", box + 500) is None

    volume = np.ones((5, 5, 5))
    volume[0] = 0
    path = tmp_path / "tpl-MNI152Lin" / "tpl-MNI152Lin_res-02_T1w.nii.gz"
    write_image(path, volume, np.diag([-2.0, 2, 2, 1]))
    found = find_template("MNI152Lin", box)
    inside = nb.affines.apply_affine(found.image.affine, np.argwhere(found.image.dataobj))
    assert found.name == "the template MNI152Lin"
    assert (inside.min(axis=0).tolist(), inside.max(axis=0).tolist()) == ([-8, 0, 0], [-2, 8, 8])

    path = path.rename(path.with_name("tpl-MNI152Lin_res-01_T1w.nii.gz"))
    path.write_bytes(b"damaged")
    with collecting("") as warnings:
        assert "ICBM" in find_template("MNI152Lin", box).name
    assert path.name in warnings[0].text


def fsaverage5(structure):
    locations = Locations(listed_grid(10242, Layout("gifti", structure)), np.arange(10242))
    return find_structures(locations, MeshFiles(sources=(_fsaverage5(),)))[0]


def pictures(cortex, values, scale=SCALE):
    """The lateral, medial and ventral view as printed: (view, row, column, colour)."""
    views = []
    for view in ("lateral", "medial", "ventral"):
        canvas = FigureCanvasAgg(Canvas((2.1, 1.75), dpi=300))
        cortex.draw(canvas.figure.add_axes((0.02, 0.02, 0.96, 0.96)), values, scale, view)
        canvas.draw()
        views.append(np.asarray(canvas.buffer_rgba(), dtype=int))
    return np.array(views)


@pytest.mark.parametrize(("structure", "outwards"), [("CortexLeft", -1), ("CortexRight", 1)])
def test_the_outer_front_of_a_hemisphere_shows_there_alone(structure, outwards):
    surface = fsaverage5(structure)
    spot = np.linalg.norm(surface.positions - (52 * outwards, 25, 12), axis=1) < 8
    pixels = pictures(Cortex(surface, 620), np.where(spot, 4.0, 2.9))[:2]
    views, _, columns = np.nonzero(pixels[..., 0] != pixels[..., 2])
    assert set(views) == {0}
    assert (outwards * (columns / pixels.shape[2] - 0.5) > 0.1).all()  # the left one faces left
    lateral, medial = pixels[:, 270:300, 300:330, 0].mean(axis=(1, 2))
    assert medial < 110 < lateral  # the wall is dark
    assert (pixels[:, [0, -1]] == 255).all() and (pixels[:, :, [0, -1]] == 255).all()  # none is cut


@pytest.mark.parametrize(("structure", "outwards"), [("CortexLeft", -1), ("CortexRight", 1)])
def test_the_fusiform_gyrus_shows_from_below_towards_the_back(structure, outwards):
    surface = fsaverage5(structure)
    places = {"fusiform": (38, -52, -20), "orbital": (10, 40, -22), "temporal": (56, -30, -26)}
    found = {}
    for name, place in places.items():
        spot = np.linalg.norm(surface.positions * (outwards, 1, 1) - place, axis=1) < 6
        below = pictures(Cortex(surface, 620), np.where(spot, 4.0, 0))[2]
        found[name] = np.argwhere(below[..., 0] != below[..., 2])
    assert len(found["fusiform"]) > 500
    (_, fusiform), (medial, orbital), (lateral, _) = (x.mean(axis=0) for x in found.values())
    assert outwards * (orbital - fusiform) > 200  # it faces as in the lateral view
    assert lateral < medial - 30  # and its outer side is up


def test_an_unthresholded_surface_has_its_sulci_outlined_and_true_colours():
    scale = Scale("r", 0.0, 1.0, signed=True)
    middle = pictures(Cortex(fsaverage5("CortexLeft"), 605), np.full(10242, 0.5), scale)[0]
    middle = middle[200:300, 150:450]
    true = (np.abs(middle - 255 * scale.paint(np.array([0.5]))) < 2).all(axis=-1)
    assert 0.8 < true.mean() < 0.98


def test_each_pixel_names_the_triangle_that_lies_there():
    mesh = fsaverage5("CortexRight").mesh
    seen = triangles_seen(mesh.inflated, mesh.triangles, 700)[::-1].T
    flat, places = mesh.inflated[:, 1:], np.argwhere(seen >= 0)
    expected = flat.min(axis=0) + (places + 0.5) / seen.shape * np.ptp(flat, axis=0)
    corners = flat[mesh.triangles[seen[seen >= 0]]]
    assert (corners.min(axis=1) - 0.5 < expected).all()
    assert (expected < corners.max(axis=1) + 0.5).all()
    assert ndimage.binary_fill_holes(seen >= 0).sum() < 1.0001 * len(places)


@pytest.mark.parametrize("inflated", [True, False])
def test_no_cluster_of_one_vertex_vanishes(inflated):
    surface = fsaverage5("CortexLeft")
    if not inflated:
        surface = replace(surface, mesh=replace(surface.mesh, inflated_file=None))
    flat = surface.mesh.inflated[:, 1:]
    chosen = np.random.default_rng(0).permutation(10242)[:300]
    chosen = np.delete(chosen, KDTree(flat[chosen]).query_pairs(10, output_type="ndarray")[:, 1])
    values = np.zeros(10242)
    values[chosen] = -3.0
    cortex = Cortex(surface, 700)
    lateral, medial, ventral = pictures(cortex, values)
    distances = []
    # Each is turned so that y rises with the column, and z or x with the row.
    for pixels, up in ((lateral[::-1, ::-1], 2), (medial[::-1], 2), (ventral[:, ::-1], 0)):
        flat = surface.mesh.inflated[:, [1, up]]
        outline = np.argwhere(pixels[..., 0].T < 255)
        spots = np.argwhere(pixels[..., 2].T > pixels[..., 0].T + 50)
        shares = (spots - outline.min(axis=0)) / np.ptp(outline, axis=0)
        blue = flat.min(axis=0) + shares * np.ptp(flat, axis=0)
        distances.append(KDTree(blue).query(flat[chosen])[0])
    assert np.min(distances, axis=0).max() < 2
    dots = len(cortex.hidden_peaks(values, SCALE))
    assert dots < len(chosen) / 10 if inflated else 0 < dots < len(chosen)


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 1, 4)])
@pytest.mark.parametrize("value", [np.nan, 0.0, np.inf])
def test_an_empty_or_flat_map_is_still_drawn(shape, value):
    grid = Grid(shape, np.diag([2.0, 2, 2, 1]))
    brain = Brain(Locations(grid, np.arange(grid.size)), None)
    figure = brain.figure(np.full(grid.size, value), "Nothing.", name="a")
    assert "the analysed voxels" in figure.caption and np.isfinite(figure.viewed.limit)


def test_without_a_mesh_the_caption_says_how_to_give_one():
    grid = listed_grid(50, Layout("gifti", "CortexLeft"))
    brain = Brain(Locations(grid, np.arange(50)), "fsLR")
    figure = brain.figure(np.arange(50.0), "A map.", name="a")
    assert "--mesh" in figure.caption and not figure.viewed and not brain.place("a", 3)


def test_a_thousand_alternating_rows_blend_and_make_no_stripes():
    groups = np.arange(1000) % 2
    groups[800:] = 1
    figure = design_figure(groups[:, None], ["group"], list(map(str, range(1000))))
    png = re.search(rb"base64,([^\"]*)", base64.b64decode(figure.svg))[1]
    reds = np.asarray(Image.open(io.BytesIO(base64.b64decode(png))))[:, 0, 0].astype(int)
    mixed, pure = reds[5 : len(reds) * 3 // 4], reds[-5]
    assert len(reds) < 500 and np.ptp(mixed) < 20 < mixed.min() - pure


def test_a_greyordinate_is_named_by_its_vertex_or_millimetres():
    Axis = nb.cifti2.BrainModelAxis
    axis = Axis.from_surface([4, 7], 9, "CortexRight")
    axis += Axis("ThalamusLeft", [[3, 1, 0]], None, np.diag([-2.0, 2, 2, 1]), (4, 4, 4))
    locations = Locations(listed_grid(3, Layout("cifti", axis)), np.array([1, 2]))
    assert locations.describe(0) == "CortexRight, vertex 7"
    assert locations.describe(1) == "ThalamusLeft, -6, 2, 0 mm"


def test_a_users_matplotlibrc_does_not_reach_the_figures(tmp_path, monkeypatch):
    (tmp_path / "matplotlibrc").write_text("image.origin: lower\ntext.usetex: True\n")
    monkeypatch.setenv("MATPLOTLIBRC", str(tmp_path))
    code = "import bidsapp.report.canvas; from matplotlib import rcParams as rc; "
    code += "print(rc['image.origin'], rc['text.usetex'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "upper False\n"
