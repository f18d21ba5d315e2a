"""The meshes on which CIFTI and GIFTI data lie.

`find_meshes` lists the files that may serve, without opening one, so that a job can name them as
its inputs. `MeshFiles.read` then takes those that have as many vertices as the data.
"""

import gzip
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import nibabel as nb
import numpy as np

from bidsapp.dataset.filenames import name_entities, name_suffix
from bidsapp.dataset.geometry import Grid
from bidsapp.dataset.layout import BidsFile
from bidsapp.dataset.study import Study
from bidsapp.dataset.surfaces import CORTICES, cortical_vertices, reading
from bidsapp.dataset.templateflow import cached_surfaces
from bidsapp.dataset.text import require_file
from bidsapp.errors import DataError, MissingInputError, UsageError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Floats, Ints

_NO_WALL = "nomedialwall"
# The surfaces whose mean is the midthickness, in the order of preference.
_MIDDLES = (("midthickness",), ("white", "pial"), ("smoothwm", "pial"))
# GIFTI's names for surfaces that have not the shape of the cortex.
_DISTORTED = ("Inflated", "VeryInflated", "Spherical", "Flat")
# A group with no template takes the mean of this many participants' surfaces.
_MOST_AVERAGED = 20


@dataclass(frozen=True)
class _File:
    """A GIFTI file of hemisphere L or R. `part` is a surface's suffix, or `_NO_WALL`."""

    path: Path
    hemisphere: str
    part: str

    @cached_property
    def vertices(self) -> int:
        """The number of vertices, for which only the header is read."""
        require_file(self.path)
        opener: Any = gzip.open if self.path.suffix == ".gz" else open
        with reading(self.path, "GIFTI"), opener(self.path, "rb") as stream:
            for _, element in ElementTree.iterparse(stream, ("start",)):
                if element.tag == "DataArray" and element.get("Intent") != "NIFTI_INTENT_TRIANGLE":
                    return int(element.attrib["Dim0"])
            raise ValueError("it has no vertices")


@dataclass(frozen=True, eq=False)
class Mesh:
    """One hemisphere's surface.

    Attributes
    ----------
    coordinates : array (vertex, 3)
        The midthickness surface in mm, on which distances and areas are measured.
    triangles : int array (triangle, 3)
        Each triangle's vertices.
    cortex : bool array (vertex,)
        False on the medial wall, where a file says where that is.
    sources : tuple of Path
        The files that these came from.
    inflated_file : Path or None
        The inflated surface, if there is one.
    """

    coordinates: Floats
    triangles: Ints
    cortex: Bools
    sources: tuple[Path, ...]
    inflated_file: Path | None

    @cached_property
    def inflated(self) -> Floats:
        """The coordinates (vertex, 3) for figures: inflated, or else the midthickness."""
        return _read_surface(self.inflated_file)[0] if self.inflated_file else self.coordinates


def _read_surface(path: Path) -> tuple[Floats, Ints, dict[str, str]]:
    """Give a surface's coordinates, triangles and metadata."""
    with reading(path, "GIFTI surface"):
        image: Any = nb.load(path)
        points, faces = (image.get_arrays_from_intent(kind) for kind in ("pointset", "triangle"))
        if len(points) != 1 or len(faces) != 1:
            raise ValueError("it needs one array of coordinates and one of triangles")
        coordinates, triangles = points[0].data.astype(float), faces[0].data.astype(int)
        if coordinates.shape[1:] != (3,) or not np.isfinite(coordinates).all():
            raise ValueError("its coordinates are not three finite numbers for each vertex")
        known = triangles.min() >= 0 and triangles.max() < len(coordinates)
        if triangles.shape[1:] != (3,) or not known:
            raise ValueError("its triangles are not three of its vertices each")
    return coordinates, triangles, {**image.meta, **points[0].meta}


def _cut_out(flat_triangles: Ints, triangles: Ints) -> Bools:
    """Mark the medial wall: the vertices that a flat map lacks, but for its thin cuts."""
    wall = np.ones(triangles.max() + 1, dtype=bool)
    wall[flat_triangles] = False
    core = wall.copy()
    core[triangles[~wall[triangles].all(axis=1)]] = False
    return np.isin(np.arange(len(wall)), triangles[core[triangles].any(axis=1)])


def _read_mesh(middle: Sequence[_File], others: Sequence[_File]) -> Mesh:
    """Average the surfaces in `middle`. Take the inflated one and the wall from `others`."""
    surfaces = [_read_surface(file.path) for file in middle]
    triangles = surfaces[0][1]
    for file, (_, own_triangles, about) in zip(middle, surfaces, strict=True):
        named = CORTICES.get(name_entities(file.path.name).get("hemi", ""))
        side = about.get("AnatomicalStructurePrimary", named)
        if side in CORTICES.values() and side != CORTICES[file.hemisphere]:
            raise DataError(
                f"{file.path} is {side}, but stands for {CORTICES[file.hemisphere]}. "
                "Give --mesh the left surface and then the right."
            )
        if not np.array_equal(own_triangles, triangles):
            raise DataError(
                f"{middle[0].path} and {file.path} have different triangles. Give --mesh."
            )
        if (shape := about.get("GeometricType")) in _DISTORTED:
            warn(
                f"{file.path.name} is {shape}, so its distances and areas are not the cortex's. "
                "Give the midthickness surfaces with --mesh."
            )
    coordinates = np.mean([surface[0] for surface in surfaces], axis=0)
    sources, cortex = [file.path for file in middle], np.ones(len(coordinates), dtype=bool)
    if wall := _first(others, _NO_WALL):
        with reading(wall.path, "GIFTI"):
            label: Any = nb.load(wall.path)
            cortex = label.darrays[0].data.reshape(len(coordinates)) > 0
        sources.append(wall.path)
    elif flat := _first(others, "flat"):
        cortex = ~_cut_out(_read_surface(flat.path)[1], triangles)
        sources.append(flat.path)
    inflated = _first(others, "inflated")
    return Mesh(coordinates, triangles, cortex, tuple(sources), inflated.path if inflated else None)


def _first(files: Iterable[_File], part: str) -> _File | None:
    return next((file for file in files if file.part == part), None)


def _middle(files: Sequence[_File]) -> list[_File]:
    """Choose, among one source's files, those whose mean is the midthickness."""
    for parts in _MIDDLES:
        chosen = [file for part in parts if (file := _first(files, part))]
        if len(chosen) == len(parts):
            return chosen
    return []


@dataclass(frozen=True)
class MeshFiles:
    """The files from which the meshes of some data may come. By default there are none.

    Attributes
    ----------
    given : tuple
        The two files of `--mesh`, or nothing.
    sources : tuple of tuple
        The files of each other source, the preferred first.
    participants : tuple of tuple
        Each participant's files, whose mean serves a group where no source does.
    """

    given: tuple[_File, ...] = ()
    sources: tuple[tuple[_File, ...], ...] = ()
    participants: tuple[tuple[_File, ...], ...] = ()

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that `read` may open, for a job's inputs."""
        groups = (self.given, *self.sources, *self.participants)
        return tuple(dict.fromkeys(file.path for files in groups for file in files))

    def _mesh(self, hemisphere: str, count: int) -> Mesh | None:
        def fitting(files: Iterable[_File]) -> list[_File]:
            return [x for x in files if x.hemisphere == hemisphere and x.vertices == count]

        middle = [file for file in self.given if file.hemisphere == hemisphere]
        if middle and middle[0].vertices != count:
            raise DataError(
                f"{middle[0].path} has {middle[0].vertices} vertices, and the data have {count} in "
                "that hemisphere. Give --mesh the surfaces that the data were sampled on."
            )
        sources = [fitting(files) for files in self.sources]
        middle = middle or next(filter(None, map(_middle, sources)), [])
        if not middle:
            own = [fitting(files) for files in self.participants]
            middle, sources = [file for files in own for file in _middle(files)], sources + own
        return _read_mesh(middle, [file for files in sources for file in files]) if middle else None

    def read(self, grid: Grid) -> dict[str, Mesh] | None:
        """Read the mesh of each hemisphere, L or R, that a grid has; None if one is missing."""
        hemispheres = cortical_vertices(grid)
        meshes = {side: self._mesh(side, part.count) for side, part in hemispheres.items()}
        found = {side: mesh for side, mesh in meshes.items() if mesh}
        return found if len(found) == len(meshes) else None


def missing_mesh(grid: Grid) -> str:
    """For a message: say that a grid's mesh was not found, and how to provide it."""
    counts = sorted({str(part.count) for part in cortical_vertices(grid).values()})
    return (
        f"No midthickness surface of {' and '.join(counts)} vertices is in the dataset or in "
        "TemplateFlow's cache. Give --mesh LEFT RIGHT, or fill the cache, as with "
        "'templateflow get fsLR --density 32k'."
    )


def _described(paths: Iterable[Path]) -> Iterator[_File]:
    """Keep the files whose BIDS names say that they belong to a mesh."""
    parts = {"inflated", *(part for parts in _MIDDLES for part in parts)}
    for path in sorted(paths):
        entities, part = name_entities(path.name), name_suffix(path.name)
        if entities.get("hemi") not in CORTICES:
            continue
        if entities.get("desc") == _NO_WALL or (entities.get("desc"), part) == ("cortex", "mask"):
            yield _File(path, entities["hemi"], _NO_WALL)
        elif part in parts and path.name.endswith(".surf.gii"):
            yield _File(path, entities["hemi"], part)


def _template(space: str | None) -> str | None:
    """Name a surface space's template. All of fsaverage's densities are one."""
    if space and space.startswith("fsaverage"):
        return "fsaverage"
    return None if space in ("fsnative", "T1w") else space


def _in_space(paths: Iterable[Path], template: str | None) -> tuple[_File, ...]:
    """Describe the files that are named as being of `template`, or with None as being native."""

    def template_of(file: _File) -> str | None:
        entities = name_entities(file.path.name)
        return _template(entities.get("space", entities.get("tpl")))

    return tuple(file for file in _described(paths) if template_of(file) == template)


def _own_files(study: Study, label: str, session: str | None) -> list[Path]:
    """List a participant's anatomical GIFTI files: the session's if it has any, or else all."""
    folders = [dataset.root / f"sub-{label}" for dataset in study.datasets]
    for patterns in ([f"ses-{session}/anat/*.gii"], ["anat/*.gii", "ses-*/anat/*.gii"]):
        paths = [path for each in folders for pattern in patterns for path in each.glob(pattern)]
        if any(path.name.endswith(".surf.gii") for path in paths):
            break
    return paths


def _fsaverage5() -> tuple[_File, ...]:
    """List the surfaces that nilearn ships, without the seconds that importing it takes."""
    package = find_spec("nilearn")
    if not package or not package.origin:
        return ()
    folder = Path(package.origin).parent / "datasets" / "data" / "fsaverage5"
    parts = {"white": "white", "pial": "pial", "infl": "inflated", "flat": "flat"}
    return tuple(
        _File(folder / f"{name}_{side}.gii.gz", side[0].upper(), part)
        for name, part in parts.items()
        for side in ("left", "right")
    )


def _given(paths: Sequence[Path]) -> tuple[tuple[_File, ...], tuple[_File, ...]]:
    """Describe the files of `--mesh`, and the inflated surfaces and medial walls beside them."""
    if len(set(paths)) == 1:
        raise UsageError(f"--mesh has {paths[0]} twice. Give the left surface and then the right.")
    given, beside = [], []
    for hemisphere, path in zip(CORTICES, paths, strict=False):
        if not path.is_file():
            raise MissingInputError(f"--mesh {path} is not a file. Check the path.")
        given.append(_File(path, hemisphere, "midthickness"))
        inflated = path.with_name(path.name.replace("midthickness", "inflated"))
        if inflated != path and inflated.is_file():
            beside.append(_File(inflated, hemisphere, "inflated"))
        beside += _described(path.parent.glob(f"*hemi-{hemisphere}*desc-{_NO_WALL}*.gii"))
    return tuple(given), tuple(file for file in beside if file.path.stat().st_size)


def find_meshes(study: Study, entities: Mapping[str, str]) -> MeshFiles:
    """List the files that may hold the meshes of surface data with these entities.

    In the order of preference: `--mesh`; with `sub`, that participant's own surfaces; a template's
    at the top of a dataset or in its `tpl-` folder; TemplateFlow's cache, into which nothing is
    fetched; nilearn's fsaverage5; and without `sub`, the mean of the participants' surfaces.
    """
    given, beside = _given(study.selection.mesh)
    template = _template(entities.get("space", "fsLR"))
    sources = [beside]
    if "sub" in entities:
        sources.append(_in_space(_own_files(study, entities["sub"], entities.get("ses")), template))
    if template is None:
        return MeshFiles(given, tuple(sources))
    sources += [_in_space(paths, template) for paths in study.shared_surfaces]
    sources.append(_in_space(cached_surfaces(template), template))
    if template == "fsaverage":
        sources.append(_fsaverage5())
    labels = () if given or "sub" in entities else study.participants[:_MOST_AVERAGED]
    participants = [_in_space(_own_files(study, label, None), template) for label in labels]
    return MeshFiles(given, tuple(filter(None, sources)), tuple(filter(None, participants)))


def meshes_of(study: Study, file: BidsFile, entities: Mapping[str, str]) -> MeshFiles:
    """Give what `find_meshes` does if a file holds vertices, and otherwise no files."""
    dense = file.extension.endswith((".gii", ".dtseries.nii", ".dscalar.nii"))
    return find_meshes(study, entities) if dense else MeshFiles()
