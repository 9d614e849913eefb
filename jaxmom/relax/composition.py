"""The coefficients of polynomials after an affine change of variables x = M (t, 1)."""

from __future__ import annotations

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Int

from jaxmom.arrays import Array, Record, Segments, namespace
from jaxmom.errors import TooLargeError
from jaxmom.relax import monomials as mono
from jaxmom.relax.table import Numbers, Table

MAX_PRODUCTS = 100_000  # in one step; more would cost as much as the solve of a small relaxation


class Step(Record):
    """Replaces one factor of each term by its row of M, and collects like terms."""

    term: Int[Array, " products"]
    entry: Int[Array, " products"]  # of M
    by_result: Segments
    addends: int = eqx.field(static=True)  # the most of any result

    def __call__(self, terms: Numbers, matrix: Numbers) -> Numbers:
        xp, eps = namespace(terms.values, matrix.values), np.finfo(terms.values.dtype).eps
        found = terms.at(self.term).times(matrix.at(self.entry), float(eps) * (self.addends + 4))
        return Numbers(*self.by_result.sum(xp.stack([found.values, found.errors])))


class Composition(Record):
    """It follows Horner's scheme, so terms that share their other factors are expanded as one."""

    steps: tuple[Step, ...]

    @staticmethod
    def of(
        table: Table, count: int, pattern: Bool[np.ndarray, "variables+1 new+1"]
    ) -> tuple[Composition, Table]:
        """For the first `count` polynomials, with their table in t.

        `pattern` has the entries of M that may differ from 0. Its last row and column stand for 1.
        """
        rows, columns = pattern.shape
        owner, rest = table.owner[table.owner < count], table.monomials[table.owner < count]
        made, steps = np.full((len(owner), 1), -1), []
        while rest.shape[1]:
            factor = rest[:, -1] % rows
            if pattern.sum(axis=1)[factor].sum() > MAX_PRODUCTS:
                raise TooLargeError("the change of variables would expand to too many terms")
            term, column = np.nonzero(pattern[factor])
            variable = np.where(column < columns - 1, column, -1)
            owner, rest = owner[term], rest[term, :-1]
            made = mono.multiply(made[term], variable[:, None])
            first, result = mono.distinct(owner, np.hstack([rest, made]))
            owner, rest, made = owner[first], rest[first], made[first]
            entry, addends = factor[term] * columns + column, int(np.bincount(result).max())
            steps.append(Step(term, entry, Segments.of(result, len(first)), addends))
        return Composition(tuple(steps)), Table.of(count, owner, made)

    def __call__(self, terms: Numbers, matrix: Numbers) -> Numbers:
        flat = Numbers(matrix.values.ravel(), matrix.errors.ravel())
        for step in self.steps:
            terms = step(terms, flat)
        return terms
