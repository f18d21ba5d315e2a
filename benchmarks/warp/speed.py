"""A whole brain's warp, beside SimpleITK's demons on the same maps.

python benchmarks/warp/speed.py           one participant of 237,000 voxels by 10 maps
python benchmarks/warp/speed.py growth    10 participants against 100, in voxels of 8 mm

Each is a whole process on the same files. The participant is registered to a template that is
saved already, as in a job array. The demons are diffeomorphic, with 50 iterations; they take one
map at a time, so each map is registered and the fields are averaged.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from workload import BOLDALIGN, SHAPE, WORK, measure

MAPS, PARTICIPANTS, VOXEL = 10, 4, 2.0


def map_path(root: Path, participant: int, index: int) -> Path:
    name = f"sub-{participant:03d}"
    ending = f"task-bench_space-MNI152NLin2009cAsym_contrast-c{index}_stat-effect_statmap.nii.gz"
    return root / name / "func" / f"{name}_{ending}"


def make(root: Path, participants: int = PARTICIPANTS, step: int = 1) -> None:
    """Smooth random maps, moved in each participant by 2 mm along each axis, with as much noise.

    Only every `step`th voxel along each axis is kept.
    """
    import nibabel as nb
    import numpy as np
    from scipy import ndimage

    rng = np.random.default_rng(0)

    shape, voxel = np.ceil(np.divide(SHAPE, step)).astype(int), step * VOXEL

    def smooth(sd: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.standard_normal(shape, dtype=np.float32), sd / voxel)
        return field / field.std()

    offsets = step * np.moveaxis(np.indices(shape), 0, -1) - np.array(SHAPE) // 2
    brain = ((offsets / (36, 45, 34.95)) ** 2).sum(axis=-1) <= 1
    affine = np.diag([voxel, voxel, voxel, 1])
    truth = [smooth(5) for _ in range(MAPS)]
    for participant in range(1, participants + 1):
        points = np.argwhere(brain).T + [2 / voxel * smooth(6.4)[brain] for _ in range(3)]
        for index, signal in enumerate(truth):
            volume = np.full(shape, np.nan, dtype=np.float32)
            volume[brain] = ndimage.map_coordinates(signal, points, order=1) + smooth(2.5)[brain]
            path = map_path(root, participant, index)
            path.parent.mkdir(parents=True, exist_ok=True)
            nb.Nifti1Image(volume, affine).to_filename(path)
    about = '{"Name": "benchmark", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}'
    (root / "dataset_description.json").write_text(about)


def demons(root: Path) -> None:
    import SimpleITK as sitk

    total = None
    for index in range(MAPS):
        fixed, moving = (sitk.ReadImage(map_path(root, who, index)) for who in (2, 1))
        method = sitk.DiffeomorphicDemonsRegistrationFilter()
        method.SetNumberOfIterations(50)
        method.SetStandardDeviations(2.0)
        field = method.Execute(fixed, moving)
        total = field if total is None else total + field
    sitk.WriteImage(total, WORK / "demons.nii.gz")


def register(root: Path, output: Path) -> list[object]:
    command = [*BOLDALIGN, root, output, "participant", "--stages", "register", "--no-report"]
    return [*command, "--register-contrast", *(f"c{index}" for index in range(MAPS)), "--redo"]


def growth() -> None:
    seconds = []
    for count in (10, 100):
        root = WORK / f"maps-of-{count}"
        make(root, count, step=4)
        seconds.append(measure(register(root, WORK / f"maps-of-{count}-out")).seconds)
        print(f"{count} participants: {seconds[-1]:.1f} s", flush=True)
    print(f"ratio: {seconds[1] / seconds[0]:.1f}")


def main() -> None:
    root, output = WORK / "many-maps", WORK / "many-maps-out"
    if not (root / "dataset_description.json").exists():
        measure([sys.executable, __file__, "make", root])
    command = [*register(root, output), "--participant-label", "001"]
    measure(command)  # saves the template, and compiles the loops
    (template,) = (output / "group").glob("*desc-warp_template.nii.gz")
    ours = measure([*command, "--reference", template], repeats=2)
    print(f"register: {ours.seconds:.1f} s, {ours.megabytes:.0f} MB", flush=True)
    peer = measure([sys.executable, __file__, "demons", root])
    print(f"demons: {peer.seconds:.0f} s, {peer.seconds / ours.seconds:.1f} times as long")


if __name__ == "__main__":
    if sys.argv[1:] == ["growth"]:
        growth()
    elif len(sys.argv) > 1:
        {"make": make, "demons": demons}[sys.argv[1]](Path(sys.argv[2]))
    else:
        main()
