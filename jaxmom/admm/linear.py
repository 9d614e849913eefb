"""The linear step: least squares against the weighted matrix A.

All of it also runs in NumPy, and all but conjugate gradients over leading batch axes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.linalg import lapack

from jaxmom.admm.program import Sparsity
from jaxmom.arrays import (
    Array,
    Record,
    Segments,
    add_rows,
    cast,
    flow,
    gather,
    inverse_factor,
    inverse_root,
    namespace,
    product,
    repeat_while,
    stored,
    take,
)
from jaxmom.arrays.loops import at

MAX_CG_STEPS = 200
MAX_FUSED_INVERSE = 24  # columns; beyond, its code would be a tenth of the whole step


class Gathered(Record):
    """A sparse matrix, as padded tables of its entries and of their places in the operand."""

    inputs: int = eqx.field(static=True)
    segments: Segments
    entries: tuple[Float[Array, "... width outputs"], ...]
    places: tuple[Int[Array, "width outputs"], ...]

    @staticmethod
    def of(segments: Segments, entries: Array, places: Array, inputs: int) -> Gathered:
        return Gathered(
            inputs,
            segments,
            tuple(take(entries, table) for table in segments.tables),
            tuple(take(places, table) for table in segments.tables),
        )

    def __call__(self, vector: Array) -> Array:
        if vector.ndim == 1 == self.entries[0].ndim - 1 and namespace(vector, *self.entries) is np:
            return self._compressed @ vector
        pairs = zip(self.entries, self.places, strict=True)
        return self.segments.join([add_rows(a * gather(vector, index)) for a, index in pairs])

    @functools.cached_property
    def _compressed(self) -> sparse.csr_array:
        """For the host, which multiplies by it five times faster."""
        used = [table.T >= 0 for table in self.segments.tables]
        entries, places = (
            np.concatenate([table.T[mask] for table, mask in zip(tables, used, strict=True)])
            for tables in (self.entries, self.places)
        )
        starts = np.append(0, np.concatenate([mask.sum(axis=1) for mask in used]).cumsum())
        starts = starts.astype(places.dtype)  # or SciPy would widen both
        matrix = sparse.csr_array((entries, places, starts), (len(starts) - 1, self.inputs))
        return matrix if self.segments.order is None else matrix[self.segments.order]


class Woodbury(Record):
    """The inverse of D + E' E for a diagonal D, by that of the small matrix I + E D^-1 E'."""

    diagonal: Float[Array, " columns"]
    forward: Gathered
    backward: Gathered
    inverse: Float[Array, "long long"]

    def __call__(self, right: Float[Array, " columns"]) -> Float[Array, " columns"]:
        y = right / self.diagonal
        if not len(self.inverse):
            return y
        return y - self.backward(self.inverse @ self.forward(y)) / self.diagonal


class LeastSquares(Record):
    """The matrix `rows[:, None] * A * columns`, and a way to solve its normal equations."""

    rows: Float[Array, "... rows"]
    columns: Float[Array, "... columns"]
    matrix: Float[Array, "... rows columns"] | tuple[Gathered, Gathered]
    inverse: Float[Array, "... columns columns"] | None
    woodbury: Woodbury | None = None

    @staticmethod
    def of(sparsity: Sparsity, a: Array, weights: Float[Array, "... rows"]) -> LeastSquares:
        linear, normal = sparsity.fused(lambda: LeastSquares._with_normal(sparsity, a, weights))
        if normal is None:
            return linear
        invert, is_small = functools.partial(_invert, normal), sparsity.columns <= MAX_FUSED_INVERSE
        return replace(linear, inverse=sparsity.fused(invert) if is_small else invert())

    @staticmethod
    def _with_normal(
        sparsity: Sparsity, a: Array, weights: Array
    ) -> tuple[LeastSquares, Array | None]:
        """One without an inverse, and the matrix to invert, if any."""
        xp = namespace(a, weights)
        a = a * gather(weights := stored(weights), sparsity.row)
        squares = sparsity.by_column.sum(a * a)
        columns = stored(inverse_root(xp.where(squares > 0, squares, 1)))
        a = stored(a * gather(columns, sparsity.column))

        normal = None
        if sparsity.is_factored:
            ridge = xp.where(squares > 0, _ridge(a), xp.ones_like(squares))[..., None]
            normal = sparsity.normal(a) + ridge * xp.eye(sparsity.columns, dtype=a.dtype)
        if sparsity.cones.rows * sparsity.columns <= 8 * a.shape[-1] + 2000:
            return LeastSquares(weights, columns, sparsity.dense(a), None), normal
        forward = Gathered.of(sparsity.by_row, a, sparsity.column, sparsity.columns)
        backward = Gathered.of(sparsity.by_column, a, sparsity.row, sparsity.cones.rows)
        return LeastSquares(weights, columns, (forward, backward), None), normal

    def by_woodbury(self, sparsity: Sparsity, a: Float[np.ndarray, " nonzeros"]) -> LeastSquares:
        """One that solves exactly, given few rows with several entries. See `long_rows`."""
        a = a * self.rows[sparsity.row] * self.columns[sparsity.column]
        is_long = np.bincount(sparsity.row)[sparsity.row] > 1
        diagonal = np.bincount(sparsity.column, ~is_long * a**2, sparsity.columns)
        rows, row = np.unique(sparsity.row[is_long], return_inverse=True)
        a, column, shape = a[is_long], sparsity.column[is_long], (len(rows), sparsity.columns)
        half = sparse.csr_array((a / np.sqrt(diagonal[column]), (row, column)), shape)
        forward = Gathered.of(Segments.of(row, shape[0]), a, column, shape[1])
        backward = Gathered.of(Segments.of(column, shape[1]), a, row.astype(np.int32), shape[0])
        inverse = np.linalg.inv(np.eye(len(rows)) + (half @ half.T).toarray())
        return replace(self, inverse=None, woodbury=Woodbury(diagonal, forward, backward, inverse))

    @functools.cached_property
    def single(self) -> LeastSquares:
        """In float32."""
        return cast(self, np.float32)

    def precondition(self, right: Float[Array, " columns"]) -> Float[Array, " columns"]:
        """A fixed linear map that is as near to `solve` as is cheap."""
        return right if self.inverse is None else self.inverse @ right

    def times(self, y: Float[Array, "... columns"]) -> Float[Array, "... rows"]:
        if isinstance(self.matrix, tuple):
            return self.matrix[0](y)
        return (self.matrix @ y[..., None])[..., 0]

    def transpose_times(self, z: Float[Array, "... rows"]) -> Float[Array, "... columns"]:
        if isinstance(self.matrix, tuple):
            return self.matrix[1](z)
        return (z[..., None, :] @ self.matrix)[..., 0, :]

    def solve(self, right: Float[Array, "... columns"], tol: float) -> Float[Array, "... columns"]:
        """Solve `A.T @ A @ y = right`; without a factor, to a relative residual of `tol`."""
        if self.woodbury is not None:
            return self.woodbury(right)
        if self.inverse is not None:
            return (self.inverse @ right[..., None])[..., 0]

        # Columns have norm 1, which is the Jacobi preconditioner. It is exact for a moment
        # matrix alone, and the other rows are few or well scaled, so few steps are needed.
        def normal(y: Array) -> Array:
            return self.transpose_times(self.times(y)) + _ridge(right) * y

        return conjugate_gradients(normal, right, tol * (right @ right) ** 0.5, MAX_CG_STEPS)[0]


def long_rows(sparsity: Sparsity) -> float:
    """The count of rows with several entries, or infinity if the others leave out a column."""
    lengths = np.bincount(sparsity.row)
    covered = np.bincount(sparsity.column, lengths[sparsity.row] == 1, sparsity.columns)
    return float((lengths > 1).sum()) if covered.all() else np.inf


def conjugate_gradients(
    operator: Callable[[Array], Array],
    right: Float[Array, " n"],
    tol: Array,
    steps: Array,
    precondition: Callable[[Array], Array] = lambda residual: residual,
) -> tuple[Float[Array, " n"], Array]:
    """A solution to a residual of `tol` in the preconditioner's norm, and the steps taken."""

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        y, residual, direction, square, count = carry
        image = operator(direction)
        length = square / (direction @ image)
        y, residual = y + length * direction, residual - length * image
        descent = precondition(residual)
        following = residual @ descent
        return y, residual, descent + following / square * direction, following, count + 1

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return (carry[3] > tol**2) & (carry[4] < steps)

    descent = precondition(right)
    start = (
        namespace(right).zeros_like(right),
        right,
        descent,
        right @ descent,
        namespace(right).zeros((), right.dtype),
    )
    y, *_, count = repeat_while(unfinished, step, start)
    return y, count


def eliminate(matrix: Float[Array, "n n"], right: Float[Array, " n"], least: float) -> Array:
    """Solve a small symmetric system by Gauss-Jordan, with each pivot made at least `least`.

    Under `vmap` it runs across the batch, where LAPACK would be called once for each member.
    """
    n = len(right)

    def step(k: Array, table: Array) -> Array:
        row = at(table, k)
        row = row[None] / jnp.maximum(abs(at(row, k)), least)
        return jnp.where((jnp.arange(n) == k)[:, None], row, table - at(table, k, 1)[:, None] * row)

    return flow.fori_loop(0, n, step, jnp.column_stack([matrix, right]))[:, n]


def _invert(matrices: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """Inverses of positive definite matrices: one product applies them faster than two solves."""
    if namespace(matrices) is jnp:
        half = inverse_factor(matrices)
        return product(half.T, half)
    inverses = np.empty_like(matrices)
    for index in np.ndindex(matrices.shape[:-2]):
        factor, failed = lapack.dpotrf(matrices[index].T, lower=True)
        half = np.nan * factor if failed else lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        inverses[index] = half + half.T
        np.fill_diagonal(inverses[index], half.diagonal())
    return inverses


def _ridge(like: Array) -> float:
    """Keeps the normal matrix definite when columns depend on each other."""
    return 32 * float(np.finfo(like.dtype).eps)
