"""The sub-bricks of statistical buckets, in AFNI's order and under its labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.afni.attributes import Tag
from bidsapp.afni.flags import CommandLine
from bidsapp.afni.outputs import Brick
from bidsapp.afni.xmat import Glt
from bidsapp.errors import UsageError
from bidsapp.methods.arrays import Bools, Floats
from bidsapp.methods.design import Term
from bidsapp.methods.inference import f_test, t_test
from bidsapp.methods.linalg import RANK_TOLERANCE, column_norms
from bidsapp.methods.regression import Fit

_CEILING = 1000.0


@dataclass(frozen=True, eq=False)
class Bucket:
    """Makes the sub-bricks of a fit's statistics.

    Attributes
    ----------
    fit : Fit
        The fitted model.
    t, f, r : bool
        Whether to add t, F and R^2 to the coefficients.
    reml : bool
        Follow 3dREMLfit, which does not count the rows of a test that fall on all-zero columns.
        3dDeconvolve counts every row, and caps t and F at 1000.
    """

    fit: Fit
    t: bool
    f: bool
    r: bool
    reml: bool = False

    def _capped(self, values: Floats) -> Floats:
        return (values if self.reml else np.clip(values, -_CEILING, _CEILING)).astype(np.float32)

    @cached_property
    def _matrix(self) -> Floats:
        return self.fit.design.matrix[self.fit.design.keep]

    @cached_property
    def _identity(self) -> Floats:
        return np.eye(self._matrix.shape[1])

    @cached_property
    def _dependencies(self) -> Floats:
        """The null space (k, p) of the design matrix, with its columns scaled to unit length."""
        _, singular, right = np.linalg.svd(
            self._matrix / column_norms(self._matrix), full_matrices=False
        )
        return right[singular <= RANK_TOLERANCE * singular[0]]

    def _removal(self, columns: slice | Bools) -> Floats:
        """Give the contrast that compares the model with one that lacks these columns.

        If the design is rank deficient, it tests only what the other columns cannot make up for.
        """
        rows = self._identity[columns]
        if not len(self._dependencies):
            return rows
        _, singular, right = np.linalg.svd(self._dependencies[:, columns])
        right[: (singular > 1e-5).sum()] = 0.0
        return right @ rows * column_norms(self._matrix)

    def _count(self, rows: Floats) -> int:
        """Give the numerator's degrees of freedom for an F test of these rows."""
        if not self.reml:
            return len(rows)
        return max(int(rows[:, self._matrix.any(axis=0)].any(axis=1).sum()), 1)

    def estimates(self, labels: Sequence[str], rows: Floats) -> list[Brick]:
        """Give the estimate, and its t if wanted, for each labelled row of weights (rows, p)."""
        test, bricks = t_test(self.fit, rows), []
        for j, label in enumerate(labels):
            bricks.append((Tag(f"{label}_Coef"), test.effect[j].astype(np.float32)))
            if self.t:
                tag = Tag(f"{label}_Tstat", "Ttest", (self.fit.dof,))
                bricks.append((tag, self._capped(test.t[j])))
        return bricks

    def _joint(self, label: str, rows: Floats, count: int, with_f: bool) -> list[Brick]:
        """Give R^2 and F, as far as they are wanted, for all the rows together."""
        if not (self.r or with_f):
            return []
        test = f_test(self.fit, rows, dof=count)
        r = Tag(f"{label}_R^2", "Beta", (count / 2, self.fit.dof / 2)), test.r_squared
        f = Tag(f"{label}_Fstat", "Ftest", test.dof), self._capped(test.f)
        return [r] * self.r + [f] * with_f

    def full(self, with_f: bool = True) -> list[Brick]:
        """Test all stimuli against the baseline. With no stimuli, the statistics are 0."""
        signal = self.fit.design.columns_of("signal")
        if not signal.any():
            return self._joint("Full", 0 * self._identity[:1], 1, with_f)
        count = self._count(self._identity[signal])
        return self._joint("Full", self._removal(signal), count, with_f)

    def term(self, term: Term) -> list[Brick]:
        """Give a term's coefficients and, unless it is the drift, their joint test."""
        at = self.fit.design.slices[term.name]
        bricks = self.estimates(term.labels, self._identity[at])
        if term.kind == "drift" or not (self.r or self.f):
            return bricks
        count = self._count(self._identity[at])
        return bricks + self._joint(term.name, self._removal(at), count, self.f)

    def tests(self, glts: Sequence[Glt]) -> list[Brick]:
        """Give each general linear test's estimates, row by row, and then its joint test."""
        bricks = []
        for label, rows in glts:
            name = label if self.reml else f"{label}_GLT"
            bricks += self.estimates([f"{name}#{j}" for j in range(len(rows))], rows)
            bricks += self._joint(name, rows, self._count(rows), self.f)
        return bricks


def requested_bucket(fit: Fit, line: CommandLine, reml: bool = False) -> Bucket:
    """Read -tout, -fout and -rout. With none of them, 3dREMLfit gives F."""
    t, f, r = (line.has(flag) for flag in ("-tout", "-fout", "-rout"))
    return Bucket(fit, t, f or (reml and not (t or r)), r, reml)


def coefficient_bricks(fit: Fit) -> list[Brick]:
    """Give all the coefficients, for -cbucket and -Rbeta."""
    return list(zip(map(Tag, fit.design.labels), fit.coefficients, strict=True))


def deconvolve_bricks(fit: Fit, glts: Sequence[Glt], line: CommandLine) -> list[Brick]:
    """Give 3dDeconvolve's -bucket: the full model, the terms, and the general linear tests."""
    bucket = requested_bucket(fit, line)
    full = [(Tag("Full_MSE"), fit.variance)] if line.has("-vout") else []
    full += bucket.full(bucket.f or not line.has("-nofullf_atall"))
    with_baseline, bricks = line.switch("-bout", "-nobout", False), []
    for term in fit.design.terms:
        if (with_baseline or term.kind == "signal") and not line.has("-nocout"):
            bricks += bucket.term(term)
    bricks += bucket.tests(glts)
    bricks = full + bricks if line.switch("-full_first", "-nofull_first", True) else bricks + full
    if not bricks:
        raise UsageError("The flags leave the bucket empty. Add -fout, or -nobucket.")
    return bricks
