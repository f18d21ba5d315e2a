"""The BIDS Stats Models file that gives the same group tests as the flags."""

from typing import Any

import numpy as np

from bidsapp.model_files.schema import INTERCEPT, STATED_BY_FILE
from bidsapp.options.stage import parameters
from bidsapp.stages.secondlevel.analysis import PlannedTest, SecondLevelAnalysis
from bidsapp.stages.secondlevel.options import SecondLevelOptions
from bidsapp.stages.secondlevel.terms import formula_of, used_columns


def _contrast(test: PlannedTest, analysis: SecondLevelAnalysis) -> dict[str, Any]:
    return {
        "Name": test.entities.get("term", INTERCEPT),
        "ConditionList": [1 if name == "Intercept" else name for name in analysis.columns],
        "Weights": np.round(test.weights, 12) + 0.0,  # the sum makes -0.0 plain 0.0
        "Test": "t" if test.weights.ndim == 1 else "F",
    }


def equivalent_model(analysis: SecondLevelAnalysis, options: SecondLevelOptions) -> dict[str, Any]:
    """Give a model file's content: one Dataset node, which reads the study's effect maps."""
    formula = formula_of(options.formula, options.group.covariates)
    settings = parameters(options.group, options, without=["analysis_label", *STATED_BY_FILE])
    if isinstance(options.min_people, float):
        settings["min-people"] = f"{100 * options.min_people:g}%"
    settings["mask"] = options.selection.mask and str(options.selection.mask)
    node = {
        "Level": "Dataset",
        "Name": "group",
        "GroupBy": ["contrast"],
        "Model": {
            "Type": "meta" if options.mixed_effects else "glm",
            "X": [1, *used_columns(formula)[0]],
            **({"Formula": formula} if formula else {}),
            "Software": {"boldalign": settings},
        },
        "Contrasts": [_contrast(test, analysis) for test in analysis.tests],
    }
    shared = {k: [v] for k, v in analysis.entities.items() if k not in ("model", "desc", "hemi")}
    participants = list(dict.fromkeys(row.participant for row in analysis.rows))
    return {
        "Name": "group",
        "BIDSModelVersion": "1.0.0",
        "Description": "The model that boldalign's flags described.",
        "Input": {**shared, "subject": participants, "contrast": [analysis.maps[0].contrast]},
        "Nodes": [node],
    }
