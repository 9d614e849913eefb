"""A conic program, with its structure apart from its numbers."""

from __future__ import annotations

import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.admm.cones import Cones, triangle
from jaxmom.arrays import (
    Array,
    Record,
    Segments,
    Tree,
    fusible,
    gather,
    namespace,
    product,
    ragged_range,
    take,
)

MAX_SMALL = 25_000  # entries of an A that is cheap as a dense matrix, also for a batch
MAX_FORMED = 10_000_000  # numbers that forming the normal matrix may hold at once


class Program(Record):
    """The numbers: the nonzeros of A in the order of its `Sparsity`, and b and c."""

    a: Float[Array, "... nonzeros"]
    b: Float[Array, "... rows"]
    c: Float[Array, "... columns"]


class Pairs(Record):
    """The pairs of nonzeros that share a row, grouped by the entry of A' A that they add to."""

    left: Int[Array, " pairs"]
    right: Int[Array, " pairs"]
    by_entry: Segments
    entry: Int[Array, "columns columns"]  # -1 where A' A is zero

    @staticmethod
    def of(columns: int, row: np.ndarray, column: np.ndarray) -> Pairs:
        order = np.lexsort((column, row)).astype(np.int32)
        first = np.searchsorted(row[order], row[order])
        later, earlier = ragged_range(np.arange(len(row)) - first + 1)
        left, right = order[later], order[first[later] + earlier]
        keys, group = np.unique(column[left] * columns + column[right], return_inverse=True)
        entry, (i, j) = np.full((columns, columns), -1, np.int32), np.divmod(keys, columns)
        entry[i, j] = entry[j, i] = np.arange(len(keys))
        return Pairs(left, right, Segments.of(group, len(keys)), entry)


class Sparsity(Record):
    """The structure: the cone, and where the nonzeros of A stand."""

    cones: Cones
    columns: int = eqx.field(static=True)
    row: Int[Array, " nonzeros"]
    column: Int[Array, " nonzeros"]
    by_row: Segments
    by_column: Segments
    diagonals: tuple[Int[Array, " rows"], Int[Array, " rows"]]
    is_factored: bool = eqx.field(static=True)  # or the linear step is by conjugate gradients
    pairs: Pairs | None  # where they form A' A faster than a dense product does
    places: Int[Array, "rows columns"] | None  # of a small A's entries among its nonzeros, or -1

    @staticmethod
    def of(cones: Cones, columns: int, row: np.ndarray, column: np.ndarray) -> Sparsity:
        left, right = (side.astype(np.int32) for side in cones.diagonals())
        pairs, dense = int(triangle(np.bincount(row)).sum()), cones.rows * columns
        # Rough nanoseconds for one step: forming and inverting A' A once a round, and applying
        # it, against a dozen products with A and its transpose.
        forming = min(10 * pairs, dense * (10 + columns / 15))
        factored = (forming + columns**3 / 30) / 25 + columns**2 / 4
        is_factored = factored < 45 * (len(row) + 1000) and min(pairs, dense) <= MAX_FORMED
        is_sparse = (1 if dense > 10_000 else 3) * pairs < dense
        by_pairs = is_factored and dense > 3000 and is_sparse and pairs < MAX_FORMED
        places = np.full((cones.rows, columns), -1, np.int32) if dense <= MAX_SMALL else None
        if places is not None:
            places[row, column] = np.arange(len(row))
        return Sparsity(
            cones,
            columns,
            row.astype(np.int32),
            column.astype(np.int32),
            Segments.of(row, cones.rows),
            Segments.of(column, columns),
            (left, right),
            is_factored,
            Pairs.of(columns, row, column) if by_pairs else None,
            places,
        )

    @property
    def identity(self) -> Bool[Array, " rows"]:
        """The middle of the cone: its nonnegative rows, and the diagonal of each block."""
        left, right = self.diagonals
        return (left == right) & (namespace(left).arange(self.cones.rows) >= self.cones.zero)

    def fused(self, step: Callable[[], Tree]) -> Tree:
        """A step on A, which is fused unless `dense` would need a scatter."""
        return step() if self.places is None else fusible(step)()

    def times(self, a: Array, y: Float[Array, "... columns"]) -> Float[Array, "... rows"]:
        return self.by_row.sum(a * gather(y, self._indices(y)[1]))

    def transpose_times(self, a: Array, z: Float[Array, "... rows"]) -> Float[Array, "... columns"]:
        return self.by_column.sum(a * gather(z, self._indices(z)[0]))

    def _indices(self, vector: Array) -> tuple[Array, Array]:
        return self._wide if namespace(vector, self.row) is np else (self.row, self.column)

    @functools.cached_property
    def _wide(self) -> tuple[np.ndarray, np.ndarray]:
        """NumPy would widen the indices anew for each product."""
        return self.row.astype(np.intp), self.column.astype(np.intp)

    def dense(self, a: Float[Array, "... nonzeros"]) -> Float[Array, "... rows columns"]:
        if self.places is not None:
            return take(a, self.places)
        matrix = namespace(a).zeros((*a.shape[:-1], self.cones.rows, self.columns), a.dtype)
        if not isinstance(matrix, np.ndarray):
            return matrix.at[..., self.row, self.column].set(a, unique_indices=True)
        matrix[..., self.row, self.column] = a
        return matrix

    def normal(self, a: Float[Array, "... nonzeros"]) -> Float[Array, "... columns columns"]:
        """A' A."""
        if (pairs := self.pairs) is None:
            matrix = self.dense(a)
            return product(matrix.mT, matrix)
        return take(pairs.by_entry.sum(gather(a, pairs.left) * gather(a, pairs.right)), pairs.entry)


class Iterate(Record):
    """A point of the homogeneous embedding, with s and z inside their cones.

    Divided by `tau` it estimates a solution. As `tau` goes to 0, `z` becomes a certificate that
    the program is infeasible, or `y` that it is unbounded.
    """

    y: Float[Array, "... columns"]
    s: Float[Array, "... rows"]
    z: Float[Array, "... rows"]
    tau: Float[Array, "..."]

    @staticmethod
    def cold(program: Program) -> Iterate:
        """The start when nothing is known."""
        xp = namespace(program.b, program.c)
        zeros, tau = xp.zeros_like(program.b), xp.ones(program.b.shape[:-1], program.b.dtype)
        return Iterate(xp.zeros_like(program.c), zeros, zeros, tau)

    def normalized(self) -> Iterate:
        """The same point with `tau` = 1, or as near as a certificate can come."""
        xp = namespace(self.z)
        size = xp.maximum(_largest(self.z), _largest(self.y))
        limits = xp.finfo(self.z.dtype)
        tau = xp.maximum(self.tau, size * limits.eps**2 + limits.tiny)[..., None]
        return Iterate(self.y / tau, self.s / tau, self.z / tau, xp.ones_like(self.tau))


class Residuals(Record):
    """How far an iterate is from a solution, and from each certificate. All are relative."""

    primal: Float[Array, "..."]
    dual: Float[Array, "..."]
    gap: Float[Array, "..."]
    infeasibility: Float[Array, "..."]
    unboundedness: Float[Array, "..."]
    primal_objective: Float[Array, "..."]
    dual_objective: Float[Array, "..."]

    @staticmethod
    def of(sparsity: Sparsity, program: Program, iterate: Iterate) -> Residuals:
        return Residuals.at(sparsity, program, iterate.normalized())

    @staticmethod
    def at(sparsity: Sparsity, program: Program, point: Iterate) -> Residuals:
        """For an iterate that is normalized."""
        xp = namespace(point.y)
        ay = sparsity.times(program.a, point.y)
        az = sparsity.transpose_times(program.a, point.z)
        cy, bz = (program.c * point.y).sum(-1), (program.b * point.z).sum(-1)

        def relative(error: Array, *sizes: Array) -> Array:
            return error / (1 + functools.reduce(xp.maximum, sizes))

        def ray(error: Array, descent: Array) -> Array:
            return xp.where(descent < 0, error / xp.where(descent < 0, -descent, 1), xp.inf)

        b, c = _largest(program.b), _largest(program.c)
        return Residuals(
            primal=relative(_largest(ay + program.b - point.s), _largest(point.s), b),
            dual=relative(_largest(az - program.c), c),
            gap=relative(abs(cy + bz), abs(cy), abs(bz)),
            infeasibility=ray(_largest(az) * b, bz),
            unboundedness=ray(_largest(ay - point.s) * c, cy),
            primal_objective=cy,
            dual_objective=-bz,
        )

    @property
    def error(self) -> Float[Array, "..."]:
        xp = namespace(self.gap)
        return xp.maximum(xp.maximum(self.primal, self.dual), self.gap)

    def settled(self, tol: Array, ray: Array = np.inf) -> Bool[Array, "..."]:
        """Whether more iterations are pointless: solved, infeasible, unbounded or NaN."""
        is_sharp = (self.infeasibility < ray) | (self.unboundedness < ray)
        return ~(self.error > tol) | ((self.infeasible | self.unbounded) & is_sharp)

    @property
    def infeasible(self) -> Bool[Array, "..."]:
        return self.infeasibility < self._certain

    @property
    def unbounded(self) -> Bool[Array, "..."]:
        return self.unboundedness < self._certain

    @property
    def _certain(self) -> float:
        return float(np.finfo(self.gap.dtype).eps) ** 0.55


def _largest(vector: Array) -> Array:
    return abs(vector).max(axis=-1, initial=0)
