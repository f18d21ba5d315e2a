"""The register stage's runs as the input of other stages, which `--registered` asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bidsapp.dataset.companions import REGISTERED
from bidsapp.dataset.study import Study
from bidsapp.errors import MissingInputError, listing
from bidsapp.messages import warn
from bidsapp.stages.common.benefit import BENEFIT
from bidsapp.stages.common.scans import Scan
from bidsapp.stages.common.wording import command_for


def select_registered(study: Study) -> Study:
    """Select the registered runs in place of all others. If there are none, say how to get them."""
    files = (
        file
        for dataset in study.datasets
        for label in study.participants
        for suffix in ("bold", "timeseries")
        for file in study.files(dataset, label, suffix)
    )
    if not any(file.value("desc") == REGISTERED for file in files):
        raise MissingInputError(
            f"--registered finds no registered runs{study.of_whom} in "
            f"{listing(each.root for each in study.datasets)}. Make them with: "
            f"{command_for(study, 'register')} --register-bold"
        )
    return replace(study, filters={**study.filters, "desc": (REGISTERED,)})


def with_desc(entities: Mapping[str, str], desc: str) -> dict[str, str]:
    """Give a result its `desc`. That of registered runs says both, as in `registeredResiduals`."""
    if entities.get("desc") == REGISTERED:
        desc = REGISTERED + desc[0].upper() + desc[1:]
    return {**entities, "desc": desc}


def about_registration(scans: Sequence[Scan]) -> dict[str, Any]:
    """Pass on what registered runs' sidecars say, so that a group test of the results heeds it."""
    runs = [scan.timing.metadata for scan in scans if "TransformID" in scan.timing.metadata]
    if not runs:
        return {}
    if len({str(run["TransformID"]) for run in runs}) > 1:
        warn(
            f"{listing(scan.name for scan in scans)} were not all moved by one transform. Run the "
            "register stage again on all of them."
        )
    failed = [run for run in runs if run.get("Converged") is not True]
    return {
        "Converged": not failed,
        "FellBackToIdentity": bool(failed) and all(run.get("FellBackToIdentity") for run in failed),
        "Circular": any(run.get("Circular") for run in runs),
        **{key: runs[0].get(key) for key in ("Reference", "Region", "RegistrationContrast")},
        BENEFIT: runs[0].get(BENEFIT),
    }
