"""A test's maps, written alike at every level."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bidsapp.dataset.geometry import Locations
from bidsapp.derivatives.names import output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.methods.arrays import Floats
from bidsapp.methods.inference import FTest, TTest

_STATISTICS = ("effect", "variance", "t", "F", "z", "p", "rsquared")


def _maps(test: TTest | FTest) -> dict[str, Floats]:
    if isinstance(test, FTest):
        return {"F": test.f, "z": test.z, "p": test.p, "rsquared": test.r_squared}
    return {"effect": test.effect, "variance": test.variance, "t": test.t, "z": test.z, "p": test.p}


def discard_test(writer: Writer, entities: Mapping[str, str]) -> None:
    """Remove an earlier run's maps of this test, which would pass for this run's."""
    for statistic in _STATISTICS:
        writer.discard(output_path("statmap", entities, stat=statistic))


def write_test(
    writer: Writer,
    entities: Mapping[str, str],
    locations: Locations,
    test: TTest | FTest,
    sidecar: Mapping[str, Any],
    units: str,
) -> None:
    """Write a map of each of a t or F test's statistics. `units` are those of the effect."""
    discard_test(writer, entities)
    is_t = isinstance(test, TTest)
    dof = np.ravel(test.dof).tolist()
    details: dict[str, dict[str, str]] = {
        "effect": {"Units": units},
        "variance": {"Units": f"({units}) squared"},
        "p": {"Tail": "two-sided" if is_t else "upper", "Correction": "none"},
    }
    for statistic, values in _maps(test).items():
        more = {"Statistic": statistic, "DegreesOfFreedom": test.dof, **details.get(statistic, {})}
        path = output_path("statmap", entities, stat=statistic)
        writer.map(path, locations, values, {**sidecar, **more}, (statistic, dof))
