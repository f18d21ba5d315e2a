"""The description of a second-level analysis. Flags and model files both become this."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bidsapp.dataset.atlases import label_table
from bidsapp.dataset.labels import Atlas
from bidsapp.dataset.maps import EffectMap
from bidsapp.dataset.masks import file_and_twin
from bidsapp.dataset.meshes import MeshFiles
from bidsapp.derivatives.names import stem
from bidsapp.methods.arrays import Floats
from bidsapp.methods.group import Alternative, Estimator
from bidsapp.stages.common.sample import GroupSample
from bidsapp.stages.secondlevel.options import CORRECTIONS, PERMUTATIONS, SecondLevelOptions
from bidsapp.stages.secondlevel.variances import VarianceGroups


def owners_of(maps: Iterable[EffectMap]) -> list[str]:
    """Name, once each and as in `sub-01`, the participants whose maps these are."""
    return list(dict.fromkeys(f"sub-{each.participant}" for each in maps))


@dataclass(frozen=True)
class Row:
    """The maps behind one row of the design matrix.

    The maps of each level are combined by fixed effects, and the row is the levels' weighted sum.
    Only a contrast within a participant has more than one level.

    Attributes
    ----------
    label : str
        What the tables call the row.
    maps : tuple of EffectMap
        All of one participant.
    levels : tuple of int
        Each map's index into `weights`. Empty if there is one level.
    weights : tuple of float
        Each level's weight.
    """

    label: str
    maps: tuple[EffectMap, ...]
    levels: tuple[int, ...] = ()
    weights: tuple[float, ...] = (1.0,)

    @property
    def participant(self) -> str:
        """The participant's label."""
        return self.maps[0].participant

    @property
    def parts(self) -> list[tuple[float, list[EffectMap]]]:
        """Each level's weight, with its maps."""
        parts: list[tuple[float, list[EffectMap]]] = [(weight, []) for weight in self.weights]
        for each, level in zip(self.maps, self.levels or [0] * len(self.maps), strict=True):
            parts[level][1].append(each)
        return parts


@dataclass(frozen=True, eq=False)
class PlannedTest:
    """A t or F test of the design's columns.

    Attributes
    ----------
    name : str
        What the messages and the report call it.
    weights : ndarray, shape (columns,) or (q, columns)
        A vector makes a t test, and a matrix an F test.
    entities : mapping
        All of its files' entities but `stat`.
    contrast : str
        The sidecars' `Contrast`, by which later nodes know the maps.
    per : str
        What ends the effect's units, such as " per unit" for a slope.
    groups : VarianceGroups
        Which rows share a variance.
    """

    name: str
    weights: Floats
    entities: Mapping[str, str]
    contrast: str
    per: str = ""
    groups: VarianceGroups = field(default_factory=VarianceGroups)

    @property
    def shown_weights(self) -> Floats:
        """The weights without rounding error or negative zeros, for sidecars and tables."""
        return self.weights.round(12) + 0.0


@dataclass(frozen=True)
class Inference:
    """Where tests are made and how they are corrected. Those within a participant are not.

    Attributes
    ----------
    permutations : int
        How many to draw. Fixed effects are never permuted.
    corrections : tuple of str
        The family-wise corrections, among voxel, size, mass and tfce.
    cluster_p : float
        The uncorrected p at which clusters form.
    connectivity : {6, 18, 26}
        A voxel's neighbours.
    min_participants : int or float
        How many must have data in a location or, as a float, what share of them.
    blocks : tuple of str
        Each row's exchangeability block, or nothing.
    whole_blocks : bool
        Whether each block's signs are flipped as one, in place of shuffles within it.
    atlas : Atlas or None
        What names the peaks.
    mask : Path or None
        The locations to analyse.
    alternative : {"two-sided", "greater", "less"}
        The tails of the t tests.
    regions : Atlas or None
        The regions whose mean effects are tested too. Without it, the mask is one.
    """

    permutations: int = PERMUTATIONS
    corrections: tuple[str, ...] = CORRECTIONS
    cluster_p: float = SecondLevelOptions.cluster_p
    connectivity: int = SecondLevelOptions.connectivity
    min_participants: int | float = SecondLevelOptions.min_people
    blocks: tuple[str, ...] = ()
    whole_blocks: bool = False
    atlas: Atlas | None = None
    mask: Path | None = None
    alternative: Alternative = "two-sided"
    regions: Atlas | None = None


@dataclass(frozen=True, eq=False)
class SecondLevelAnalysis:
    """One design matrix, the maps that it is fitted to, and its tests.

    Attributes
    ----------
    entities : mapping
        Those of the files that the tests share. With `sub`, the analysis is within a participant.
    rows : tuple of Row
        The maps of each row of the design.
    design : ndarray, shape (rows, columns)
        The design matrix.
    columns : tuple of str
        Its columns' names.
    tests : tuple of PlannedTest
        One or more.
    estimator : {"ols", "mixed", "fixed"}
        Each test adds its own variance groups to this.
    inference : Inference
        The mask and the corrections.
    repeats : int
        How many consecutive rows are one participant's orthonormal contrasts, as in `fit_group`.
    sample : GroupSample
        Who has rows, and why the others have none.
    tables : mapping of str to Path
        The tables that the design came from, by their BIDS URIs.
    unregistered : tuple of Row
        The same rows before functional registration, for the report, or nothing.
    parameters : mapping
        The sidecars' `Parameters`.
    equivalent : mapping or None
        A model file that gives the same tests, to be written beside the results.
    definition : str or None
        The digest of the model file's node, if one describes the analysis.
    meshes : MeshFiles
        Where the surfaces of CIFTI or GIFTI maps may be found.
    """

    entities: Mapping[str, str]
    rows: tuple[Row, ...]
    design: Floats
    columns: tuple[str, ...]
    tests: tuple[PlannedTest, ...]
    estimator: Estimator = "ols"
    inference: Inference = Inference()
    repeats: int = 1
    sample: GroupSample = field(default_factory=GroupSample)
    tables: Mapping[str, Path] = field(default_factory=dict)
    unregistered: tuple[Row, ...] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    equivalent: Mapping[str, Any] | None = None
    definition: str | None = None
    meshes: MeshFiles = field(default_factory=MeshFiles)

    @property
    def within_participant(self) -> bool:
        """Whether it combines one participant's maps, as a Session or Subject node does."""
        return "sub" in self.entities

    @property
    def units(self) -> list[str]:
        """Each row's sampling unit: its participant or, within a participant, the row itself."""
        if self.within_participant:
            return [str(i) for i in range(len(self.rows))]
        return [row.participant for row in self.rows]

    @property
    def size(self) -> int:
        """The number of sampling units, n."""
        return len(set(self.units))

    @property
    def unit_name(self) -> str:
        """What messages call the sampling units."""
        return "maps" if self.within_participant else "participants"

    def estimator_of(self, test: PlannedTest) -> Estimator:
        """Give the estimator of one test, which for least squares depends on its groups."""
        return "unequal" if test.groups.labels and self.estimator == "ols" else self.estimator

    @property
    def maps(self) -> list[EffectMap]:
        """Every map once, although it may enter several rows."""
        return list({each.effect.path: each for row in self.rows for each in row.maps}.values())

    @property
    def combined_maps(self) -> list[EffectMap]:
        """The maps that are combined with others of their level before the fit."""
        levels = [maps for row in self.rows for _, maps in row.parts]
        return [each for maps in levels if len(maps) > 1 for each in maps]

    @property
    def labelled_design(self) -> list[list[object]]:
        """The design matrix as a table's rows, each starting with its label."""
        return [[row.label, *values] for row, values in zip(self.rows, self.design, strict=True)]

    @property
    def effective_dof(self) -> bool:
        """Whether these are fixed effects that must allow for the error of their weights."""
        return self.estimator == "fixed" and any(each.effective_dof for each in self.maps)

    @property
    def circular(self) -> list[str]:
        """The participants whose tested maps also estimated their registration."""
        return owners_of(each for each in self.maps if each.circular)

    @property
    def at_identity(self) -> list[str]:
        """The participants whose doubtful registration was replaced by the identity."""
        return owners_of(each for each in self.maps if each.unconverged and each.fell_back)

    @property
    def doubtfully_moved(self) -> list[str]:
        """The participants whose maps were moved by a fit that is not known to have converged."""
        return owners_of(each for each in self.maps if each.unconverged and not each.fell_back)

    @property
    def decisions(self) -> tuple[object, ...]:
        """The design and the tests, which others' contrasts and tables may have shaped."""
        tests = [(x.name, stem(x.entities), x.shown_weights.tolist()) for x in self.tests]
        return self.columns, self.design.tolist(), tests

    @property
    def inputs(self) -> tuple[Path, ...]:
        """Every file that is read."""
        maps = [each for row in (*self.rows, *self.unregistered) for each in row.maps]
        paths: list[Path | None] = [path for each in maps for path in each.paths]
        paths += self.tables.values()
        for atlas in filter(None, [self.inference.atlas, self.inference.regions]):
            for image in file_and_twin(atlas.path):
                paths += [image, label_table(image)]
        paths += [*file_and_twin(self.inference.mask), *self.meshes.paths]
        return tuple(dict.fromkeys(filter(None, paths)))
