"""All 30 people through the register stage, beside affine and demons registration in SimpleITK.

python benchmarks/registration/group.py {plane,volume} OUTPUT_DIR [--reuse] [OPTIONS FOR boldalign]

Both methods align each person to the same leave-one-out template. These maps have one contrast,
so every t after registration is circular: it shows alignment, and is no valid test.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nb
import numpy as np
import SimpleITK as sitk
from scipy import stats
from simulation import PEAK, RADIUS, SLICE, scene

# The bounds at which the stage flags a fit, by which the affine step is judged too.
MOST_SHIFT, MOST_SCALE = 33.0, 1.5**1.1


def run_stage(output: Path, flat: bool, more: list[str]) -> None:
    data = Path(os.environ["BOLDALIGN_TEST_DATA"]) / "wager2008-maps"
    flags = ["--stages", "register", "--roi", ",".join(map(str, [*PEAK, RADIUS])), "--no-report"]
    flags += ["--reference", "iterated"]
    flags += ["--nprocs", "1", *(["--register-slice", str(SLICE)] if flat else [])]
    command = [sys.executable, "-m", "bidsapp", data, output, "participant", *flags, *more]
    subprocess.run(command, check=True)


def as_image(values: np.ndarray, voxel: np.ndarray) -> sitk.Image:
    image = sitk.GetImageFromArray(np.nan_to_num(values).T.astype(np.float32))
    image.SetSpacing(voxel.tolist())
    return image


def fit_affine(fixed: sitk.Image, moving: sitk.Image, region: np.ndarray) -> sitk.AffineTransform:
    voxel = np.array(fixed.GetSpacing())
    transform = sitk.AffineTransform(region.ndim)
    transform.SetCenter((np.argwhere(region).mean(axis=0) * voxel).tolist())
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsCorrelation()
    method.SetMetricFixedMask(sitk.Cast(as_image(region * 1.0, voxel), sitk.sitkUInt8))
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(1.0, 1e-3, 100, gradientMagnitudeTolerance=1e-8)
    method.SetOptimizerScales([RADIUS**2 / 4] * region.ndim**2 + [1.0] * region.ndim)
    method.SetInitialTransform(transform, inPlace=True)
    method.Execute(fixed, moving)
    return transform


def demons(
    template: np.ndarray, own: np.ndarray, region: np.ndarray, voxel: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Give the registered map, and whether the affine step kept to the bounds."""
    scale = np.sqrt(np.nanmean(own[region] ** 2) / np.nanmean(template[region] ** 2))
    fixed, moving = as_image(template * scale, voxel), as_image(own, voxel)
    affine = fit_affine(fixed, moving, region)
    method = sitk.DiffeomorphicDemonsRegistrationFilter()
    method.SetNumberOfIterations(50)
    method.SetStandardDeviations(1.0)
    field = method.Execute(fixed, sitk.Resample(moving, affine))
    both = sitk.CompositeTransform([affine, sitk.DisplacementFieldTransform(field)])
    moved, known = (
        sitk.GetArrayFromImage(sitk.Resample(x, both)).T
        for x in (moving, as_image(np.isfinite(own) * 1.0, voxel))
    )
    linear = np.reshape(affine.GetMatrix(), (region.ndim, -1))
    sized = np.abs(np.log(np.linalg.norm(linear, axis=0))).max() <= np.log(MOST_SCALE)
    near = np.linalg.norm(affine.GetTranslation()) <= MOST_SHIFT
    return np.where(known > 0.5, moved, np.nan), bool(sized and near and np.linalg.det(linear) > 0)


def row(name: str, maps: np.ndarray, templates: np.ndarray, passed: np.ndarray) -> str:
    """Summarise everyone's maps (person, voxel). Each voxel's t uses the people who have it."""
    pairs = zip(np.ma.masked_invalid(maps), np.ma.masked_invalid(templates), strict=True)
    r = [np.ma.corrcoef(x, y)[0, 1] for x, y in pairs]
    t = stats.ttest_1samp(maps, 0, nan_policy="omit").statistic
    return f"{name:18} {(~passed).sum():8} {np.median(r):9.2f} {t.max():7.2f} {t.mean():7.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["plane", "volume"])
    parser.add_argument("output", type=Path)
    parser.add_argument("--reuse", action="store_true", help="read the stage's earlier results")
    (given, more), place = parser.parse_known_args(), scene(3)
    if not given.reuse:
        run_stage(given.output, given.part == "plane", more)
    cut = np.s_[..., SLICE] if given.part == "plane" else np.s_[...]
    own, region = place.maps[cut], place.region[cut]
    ours, templates = (
        np.array([nb.load(x).get_fdata()[cut] for x in sorted(given.output.glob(f"sub-*/*/{end}"))])
        for end in ("*_desc-registered_statmap.nii.gz", "*_template.nii.gz")
    )
    about = [json.loads(x.read_text()) for x in sorted(given.output.glob("sub-*/*/*_xfm.json"))]
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    voxel = place.voxel[: region.ndim]
    peer = [demons(*maps, region, voxel) for maps in zip(templates, own, strict=True)]
    print("method             doubtful  median r  peak t  mean t")
    for name, maps, passed in (
        ("unregistered", own, [True] * len(own)),
        ("affine and demons", *zip(*peer, strict=True)),
        ("register", ours, [each["Converged"] for each in about]),
    ):
        print(row(name, np.array(maps)[:, region], templates[:, region], np.array(passed)))
    print("problems:", [problem for each in about for problem in each["Problems"]])
    print(f"mean movement: {np.mean([each['MeanDisplacement'] for each in about]):.1f} mm")


if __name__ == "__main__":
    main()
