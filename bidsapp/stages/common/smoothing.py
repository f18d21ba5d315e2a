"""Smoothing CIFTI and GIFTI series within their structures."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse

from bidsapp.dataset.geometry import Locations
from bidsapp.dataset.structures import (
    Structure,
    SurfaceStructure,
    find_structures,
    is_dense,
    mesh_sources,
)
from bidsapp.errors import MissingInputError, UsageError
from bidsapp.messages import warn
from bidsapp.methods.arrays import Bools, Ints, Matrix
from bidsapp.methods.preparation import measure_levels
from bidsapp.methods.surfaces import surface_kernel, voxel_kernel
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.common.stored import editing, slabs, split_runs, view


def _structures(scan: Scan, locations: Locations) -> list[Structure]:
    if not is_dense(locations.grid):
        raise UsageError(
            f"--smoothing works on volumes and surfaces, and {scan.image.path} holds parcels. "
            "Drop the flag."
        )
    try:
        return find_structures(locations, scan.run.meshes)
    except MissingInputError as error:
        raise MissingInputError(f"--smoothing needs the mesh of {scan.name}. {error}") from None


def kernel_of(structure: Structure, fwhm: float) -> tuple[Ints, sparse.csr_array]:
    """Give the locations of a structure that are smoothed, and the operator that does so."""
    if not isinstance(structure, SurfaceStructure):
        return structure.columns, voxel_kernel(structure.voxels, structure.affine, fwhm)
    mesh = structure.mesh
    kernel = surface_kernel(mesh.coordinates, mesh.triangles, fwhm, structure.inside)
    return structure.columns[~structure.on_wall], kernel


def _apply(kernels: Sequence[tuple[Ints, sparse.csr_array]], matrix: Matrix, threads: int) -> None:
    def smooth(block: slice) -> None:
        for rows in editing(view(matrix, block)):
            for columns, kernel in kernels:
                rows[:, columns] = (kernel @ rows.take(columns, axis=1).T).T

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(smooth, slabs(matrix)))


def smooth_structures(
    matrix: Matrix, scans: Sequence[Scan], locations: Locations, fwhm: float, threads: int
) -> tuple[Bools, list[Path]]:
    """Smooth the runs' `matrix` (time, location) in place. Mark the wall, and list the meshes.

    The medial wall stays as it is and spreads nowhere. So does a series that is constant or not
    finite in any run, which is how files mark what has no data.
    """
    runs = split_runs(matrix, [len(scan.keep) for scan in scans])
    has_data = np.ones(len(locations), dtype=bool)
    for run, scan in zip(runs, scans, strict=True):
        has_data &= measure_levels(run, scan.keep, threads=threads).varies
    on_wall, used = has_data.copy(), np.flatnonzero(has_data)
    structures = _structures(scans[0], Locations(locations.grid, locations.indices[used]))
    for structure in structures:
        if isinstance(structure, SurfaceStructure) and structure.inside.all():
            warn(
                f"Nothing marks the medial wall of {structure.name}, so every vertex is smoothed. "
                "To keep the wall out, give the cortex as --mask."
            )
    kernels = []
    with ThreadPoolExecutor(threads) as pool:
        for columns, kernel in pool.map(partial(kernel_of, fwhm=fwhm), structures):
            kernels.append((used[columns], kernel))
            on_wall[used[columns]] = False
    _apply(kernels, matrix, threads)
    return on_wall, mesh_sources(structures)
