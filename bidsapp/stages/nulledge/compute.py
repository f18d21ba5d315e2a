"""Comparing the traits' effects on the edges, in pairs, against two nulls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from bidsapp.dataset.matrices import MatrixSet
from bidsapp.engine.jobs import Context
from bidsapp.messages import progress, warn
from bidsapp.methods.arrays import Floats
from bidsapp.methods.linalg import decompose
from bidsapp.methods.multiplicity import holm
from bidsapp.methods.nulledge import Comparison, CorrectedSimilarity, EdgeModel
from bidsapp.stages.common.faults import explained
from bidsapp.stages.nulledge.inputs import Edges, TraitDesign
from bidsapp.stages.nulledge.options import NullEdgeOptions

ALPHA = 0.05
EDGE_MAP = "edge map"
_FEW_PARTICIPANTS = 20


@dataclass(frozen=True, eq=False)
class SimilarityTest:
    """The test of whether two effects are related.

    Attributes
    ----------
    names : (str, str)
        Two traits, or a trait and `EDGE_MAP`.
    main : Comparison
        The result under the null that `--edge-null` chose.
    signflip : Comparison
        The result under the published null, which has no draws if there are blocks.
    trait_r : float
        The traits' correlation once the covariates are removed. NaN for an edge map.
    """

    names: tuple[str, str]
    main: Comparison
    signflip: Comparison
    trait_r: float

    @property
    def title(self) -> str:
        """What the log and the report call it."""
        return " and ".join(self.names)

    @property
    def both(self) -> tuple[Comparison, Comparison]:
        """The results under the main null and under signflip."""
        return self.main, self.signflip

    @property
    def corrected(self) -> CorrectedSimilarity:
        """The similarity corrected for noise."""
        return self.main.corrected or CorrectedSimilarity()

    @property
    def has_few_rearrangements(self) -> bool:
        """Whether the participants, and not the draws, set the floor of p."""
        return self.main.p_floor > 2 / (len(self.main.null) + 1)


@dataclass(frozen=True, eq=False)
class NullEdgeResults:
    """All that the files and the report of one task and atlas are made from."""

    matrices: MatrixSet
    edges: Edges
    design: TraitDesign
    tests: Sequence[SimilarityTest]

    @property
    def p_holm(self) -> Floats:
        """Holm's p (tests, 2) under the main null and signflip, with each null's as a family."""
        return np.column_stack([holm([test.both[i].p for test in self.tests]) for i in (0, 1)])


def null_median(comparison: Comparison) -> float:
    """Give the r to expect of unrelated effects, or NaN without draws."""
    return float(np.median(comparison.null)) if len(comparison.null) else np.nan


def _trait_r(design: TraitDesign, names: tuple[str, str]) -> float:
    if names[1] not in design.traits:
        return np.nan
    traits = np.column_stack([design.traits[name] for name in names])
    blocks = design.blocks if design.adjusts_for_blocks else [""] * design.size
    intercepts = np.array(blocks)[:, None] == np.unique(blocks)
    nuisance = decompose(np.column_stack([intercepts, design.covariate_matrix]))
    return float(np.atleast_2d(np.corrcoef(nuisance.residuals(traits).T))[0, 1])


def run_tests(
    edges: Edges, design: TraitDesign, options: NullEdgeOptions, context: Context
) -> list[SimilarityTest]:
    """Compare the effects of every pair of traits, and each trait's with the edge map."""
    model = EdgeModel(
        edges.values,
        design.covariate_matrix,
        similarity=options.edge_similarity,
        weights=edges.weights,
        blocks=design.blocks or None,
        whole_blocks=design.whole_blocks,
        mapper=context.map,
    )
    pairs: list[tuple[tuple[str, str], Callable[..., Comparison]]] = []
    for first, second in combinations(design.traits, 2):
        traits = design.traits[first], design.traits[second]
        pairs.append(((first, second), partial(model.compare, *traits)))
    if edges.edge_map is not None:
        for name, trait in design.traits.items():
            pairs.append(((name, EDGE_MAP), partial(model.compare_map, trait, edges.edge_map)))
    flips = 0 if design.blocks else options.draws  # the published null knows no blocks
    tests = []
    with progress("null draws", (options.draws + flips) * len(pairs), "draws") as advance:
        for names, compare in pairs:
            run = partial(compare, seed=context.running.random_seed, progress=advance)
            with explained(f"Cannot compare {' with '.join(names)}."):
                main = run(method=options.edge_null, draws=options.draws)
                signflip = run(method="signflip", draws=flips)
            tests.append(SimilarityTest(names, main, signflip, _trait_r(design, names)))
    _warn_of_limits(tests, design.size, options.draws)
    return tests


def _warn_of_limits(tests: Sequence[SimilarityTest], participants: int, draws: int) -> None:
    if draws and 2 * len(tests) / (draws + 1) > ALPHA:
        warn(f"With {draws} draws no corrected p can reach {ALPHA}. Raise --permutations.")
    for test in tests:
        if test.has_few_rearrangements and test.main.p_floor * len(tests) > ALPHA:
            warn(
                f"{test.title}: these participants can be rearranged in so few ways that p cannot "
                f"be below {test.main.p_floor:.3g}. A smaller p needs more participants or blocks."
            )
    if participants < _FEW_PARTICIPANTS:
        warn(f"With {participants} participants the test has little power.")
    if draws and tests[0].main.method == "joint":
        warn(
            "The joint null rejects too often if a trait has a real effect, as age and motion do. "
            "Drop --edge-null for the matched one."
        )
