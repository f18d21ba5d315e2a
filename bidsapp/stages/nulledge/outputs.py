"""The nulledge stage's files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from bidsapp.dataset.filenames import name_entities
from bidsapp.dataset.matrices import MatrixSet
from bidsapp.derivatives.names import file_labels, output_path
from bidsapp.derivatives.writer import Writer
from bidsapp.errors import UsageError
from bidsapp.methods.arrays import Floats
from bidsapp.methods.linalg import decompose
from bidsapp.methods.multiplicity import holm
from bidsapp.methods.nulledge import Comparison, CorrectedSimilarity
from bidsapp.options.stage import parameters
from bidsapp.stages.nulledge.compute import Design
from bidsapp.stages.nulledge.inputs import Edges
from bidsapp.stages.nulledge.options import NullEdgeOptions

ALPHA = 0.05
FEW_PEOPLE = 20
EDGE_MAP = "edge map"
_DESC = "nulledge"
_COLUMNS = {
    "trait1": "The first trait. A category is 1 for the level that is named, and otherwise 0.",
    "trait2": f"The second trait, or '{EDGE_MAP}'.",
    "method": "The null: matched, whose p is the one to report, or joint if that was asked for; "
    "and signflip, as published, which has no p with exchangeability blocks.",
    "r": "The similarity of the two estimated effects over the edges.",
    "p": "Two-sided, from the null draws.",
    "p_holm": "p corrected by Holm's method for the number of comparisons.",
    "null_median": "The median of the null draws: the r to expect of unrelated effects.",
    "trait_r": "The traits' correlation once the covariates are removed.",
    "n_participants": "People used.",
    "n_edges": "Edges used.",
    "n_draws": "Null draws.",
    "p_floor": "The least p that the draws allow and, for matched, the distinct rearrangements.",
    "r_corrected": "Pearson's r corrected for noise: an estimate of the true effects' correlation. "
    "An edge map is taken to be exact. It is not repeated in the signflip rows.",
    "r_corrected_low": "The lower end of the 95% confidence interval of r_corrected.",
    "r_corrected_high": "Its upper end.",
    "r_corrected_note": "Why r_corrected is n/a.",
}


@dataclass(frozen=True, eq=False)
class Test:
    """`main` is the test by the null that `--edge-null` chose."""

    names: tuple[str, str]
    main: Comparison
    signflip: Comparison

    @property
    def title(self) -> str:
        return " and ".join(self.names)

    @property
    def both(self) -> tuple[Comparison, Comparison]:
        return self.main, self.signflip

    @property
    def corrected(self) -> CorrectedSimilarity:
        return self.main.corrected or CorrectedSimilarity()

    @property
    def has_few_rearrangements(self) -> bool:
        """Whether the participants, and not the draws, set the floor of p."""
        return self.main.p_floor > 2 / (len(self.main.null) + 1)


@dataclass(frozen=True, eq=False)
class Analysis:
    matrices: MatrixSet
    edges: Edges
    design: Design
    tests: Sequence[Test]
    draws: int

    @property
    def p_holm(self) -> Floats:
        """Holm's p (test, null), with each null's tests as a family."""
        return np.column_stack([holm([test.both[i].p for test in self.tests]) for i in (0, 1)])

    def trait_r(self, test: Test) -> float:
        if test.names[1] not in self.design.traits:
            return np.nan
        traits = np.column_stack([self.design.traits[name] for name in test.names])
        labels = self.design.blocks if self.design.adjusts_for_blocks else [""] * len(traits)
        intercepts = np.array(labels)[:, None] == np.unique(labels)
        fit = decompose(np.column_stack([intercepts, self.design.covariates]))
        return float(np.atleast_2d(np.corrcoef(fit.residuals(traits).T))[0, 1])


def null_median(comparison: Comparison) -> float:
    return float(np.median(comparison.null)) if len(comparison.null) else np.nan


def _earlier(root: Path, entities: Mapping[str, str]) -> Iterator[Path]:
    """Effects of other traits, which the new table of results would no longer describe."""
    for path in root.glob(f"group/*_desc-{_DESC}_relmat.tsv"):
        named = name_entities(path.name)
        parts = {key: named[key] for key in ("contrast", "stat", "term") if key in named}
        if root / output_path("relmat", entities, **parts, desc=_DESC) == path:
            yield path.relative_to(root)


def protect_inputs(entities: Mapping[str, str], options: NullEdgeOptions) -> None:
    """Refuse a given matrix that this analysis would replace."""
    root, chosen = options.selection.output_dir, options
    for path in _earlier(root, entities):
        if root / path in (chosen.edge_map, chosen.edge_weights):
            raise UsageError(
                f"{root / path} is an earlier result that this run would replace. Keep the two "
                "apart with --analysis-label, or give a copy from outside OUTPUT_DIR."
            )


def _similarity(test: Test) -> dict[str, object]:
    return {
        "Comparison": test.names,
        "R": test.main.r,
        "CorrectedR": test.corrected.r,
        "CorrectedRInterval95": [test.corrected.low, test.corrected.high],
        "CorrectedRNote": test.corrected.reason,
        "P": test.main.p,
        "PFloor": test.main.p_floor,
    }


def _write_effects(writer: Writer, analysis: Analysis, sidecar: Mapping[str, object]) -> None:
    entities, edges = analysis.matrices.entities, analysis.edges
    for path in _earlier(writer.root, entities):
        writer.discard(path)
    terms = file_labels(dict.fromkeys(name for test in analysis.tests for name in test.names))
    pairs = file_labels(" vs ".join(test.names) for test in analysis.tests)
    for test in analysis.tests:
        for name, effect in zip(test.names, test.main.effects, strict=True):
            tags = {"contrast": pairs[" vs ".join(test.names)], "term": terms[name]}
            path = output_path("relmat", entities, **tags, stat="effect", desc=_DESC)
            units = "Fisher's z per unit" if name in analysis.design.traits else "as given"
            about = {**sidecar, "Term": name, "Units": units, **_similarity(test)}
            square = edges.square(effect).tolist()
            rows = ([parcel, *row] for parcel, row in zip(edges.names, square, strict=True))
            writer.table(path, ["Node", *edges.names], rows, about)


def _sidecar(analysis: Analysis, options: NullEdgeOptions) -> dict[str, object]:
    design, edges, chosen = analysis.design, analysis.edges, options
    files = (file for label in design.people for file in analysis.matrices.participants[label])
    given = {"EdgeMap": chosen.edge_map, "EdgeWeights": chosen.edge_weights}
    uris = {key: path.as_uri() for key, path in given.items() if path}
    return {
        "Sources": [*(file.uri for file in files), design.source, *uris.values()],
        "Parameters": {
            **parameters(options.group, chosen, without=("atlas", "analysis_label")),
            "permutations": analysis.draws,
            "blocks": options.blocks,
            "whole-blocks": design.whole_blocks,
        },
        "RandomSeed": options.running.random_seed,
        **uris,
        "Covariates": ["intercept", *design.covariate_names],
        "ExchangeabilityBlocks": list(design.blocks) or None,
        "WholeBlocks": design.whole_blocks,
        "AdjustedForBlocks": design.adjusts_for_blocks,
        **design.sample.sidecar(),
        "Edges": edges.values.shape[1],
        "ExcludedEdges": edges.dropped,
        "ExcludedParcels": edges.lost_parcels,
    }


def _rows(analysis: Analysis) -> Iterator[list[object]]:
    """A row for each comparison and null, in the order of `_COLUMNS`."""
    for test, holm_ps in zip(analysis.tests, analysis.p_holm, strict=True):
        trait_r = analysis.trait_r(test)
        for each, p_holm in zip(test.both, holm_ps, strict=True):
            corrected = each.corrected or CorrectedSimilarity()
            yield [
                *(*test.names, each.method, each.r, each.p, p_holm, null_median(each), trait_r),
                *(*analysis.edges.values.shape, len(each.null), each.p_floor),
                *(corrected.r, corrected.low, corrected.high, corrected.reason),
            ]


def write_results(writer: Writer, analysis: Analysis, options: NullEdgeOptions) -> None:
    entities, sidecar = analysis.matrices.entities, _sidecar(analysis, options)
    _write_effects(writer, analysis, sidecar)
    described = {name: {"Description": text} for name, text in _COLUMNS.items()}
    about = {**sidecar, "Similarities": list(map(_similarity, analysis.tests)), **described}
    path = output_path("stats", entities, desc=_DESC)
    writer.table(path, list(_COLUMNS), _rows(analysis), about)
    path = output_path("draws", entities, desc=_DESC)
    writer.discard(path)
    if analysis.draws:
        draws = (
            [*test.names, *pair]
            for test in analysis.tests
            for pair in zip_longest(test.main.null.tolist(), test.signflip.null.tolist())
        )
        header = ["trait1", "trait2", options.edge_null, "signflip"]
        writer.table(path, header, draws, sidecar)
