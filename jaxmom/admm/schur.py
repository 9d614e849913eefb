"""The linear system of an interior-point step for one small program, by Cholesky's method.

Its matrix is [[H, E'], [E, 0]], where E has the zero rows and H the entries tr(A_i V A_j V).
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from jaxmom.admm.cones import Stack, triangle
from jaxmom.admm.program import Sparsity
from jaxmom.arrays import (
    Array,
    cholesky,
    flow,
    gather,
    inverse_factor,
    inverse_root,
    is_fused,
    namespace,
    repeat_while,
    solve_factored,
    solve_lower,
    stored,
    with_row,
)
from jaxmom.arrays.loops import at


class Schur:
    """Fused code needs the nonzeros in the order of their rows, as a `Form` has them."""

    def __init__(self, sparsity: Sparsity, a: Float[Array, " nonzeros"]) -> None:
        self.sparsity, self.cones, self.a = sparsity, sparsity.cones, a
        self.matrix, self.eps = sparsity.dense(a), float(np.finfo(a.dtype).eps)
        self.times = functools.partial(sparsity.times, a)
        self.transpose_times = functools.partial(sparsity.transpose_times, a)

    def assemble(self, weights: Array, ws: list[Array]) -> tuple[Array, Array, Array]:
        """H + E' E and E, in unknowns that make H and E of size 1, and the scale of those unknowns.

        `weights` scale the nonnegative rows, and V is W' W for each stack. Adding E' E changes no
        solution, and stiffens H along the ray of the optimum. Then the equalities have a Schur
        complement that is as well conditioned as E is.
        """
        xp, cones, eps = namespace(self.a), self.cones, self.eps
        images = [self.matrix[cones.zero : cones.linear] * weights[:, None] ** 2]
        image = xp.concatenate([*images, *map(self._image, cones.stacks, ws)])
        normal = self._against(slice(cones.zero, cones.rows), image)
        equalities = self.matrix[: cones.zero]
        columns = abs(normal.diagonal()) + eps * (equalities**2).sum(axis=0) + eps**2
        columns = stored(inverse_root(columns))
        normal, equalities = normal * columns, equalities * columns
        rows = stored(inverse_root((equalities**2).sum(axis=1) + eps**4))
        equalities = equalities * rows[:, None]
        if cones.zero:
            normal += self._against(slice(0, cones.zero), equalities * rows[:, None])
        return normal * columns[:, None], equalities, xp.concatenate([columns, rows])

    def factor(self, normal: Array, equalities: Array, balance: Array) -> Callable:
        """LAPACK is faster than fused loops here, and needs no compiling."""
        xp, (zero, size), upper = namespace(normal), equalities.shape, _with_ridge(normal)
        if not zero:
            return lambda right: balance * solve_factored(upper.T, balance * right)
        side = solve_lower(upper.T, equalities.T).T
        # Equations among moments are often dependent.
        corner = inverse_factor(side @ side.T + 100 * self.eps * xp.eye(zero, dtype=side.dtype))

        def solve(right: Array) -> Array:
            p, q = xp.split(balance * right, [size])
            half = solve_lower(upper.T, p + q @ equalities)
            free = corner @ (side @ half - q) @ corner
            return balance * xp.concatenate([solve_lower(upper.T, half - free @ side, True), free])

        return solve

    def _against(self, rows: slice, image: Float[Array, "rows columns"]) -> Array:
        """The transpose of some rows of A, times a matrix."""
        if not is_fused():
            return self.matrix[rows].T @ image
        size = self.sparsity.columns
        return self._sums(rows, size, size, lambda row, column: (column, at(image, row)))

    def _image(self, stack: Stack, w: Array) -> Float[Array, "rows columns"]:
        """Each V A_j V. Fused code adds up rows of V's Kronecker square, in far fewer steps."""
        xp, length, columns = namespace(w), triangle(stack.size), self.sparsity.columns
        v = w.mT @ w
        if not is_fused():
            return stack.pack(v @ stack.matrices(self.matrix.T) @ v).reshape(columns, -1).T
        sides, v = stack.lines_of_row, v.reshape(-1, stack.size)
        norms = xp.where(sides[0] == sides[1], 0.5**0.5, 1).astype(v.dtype)
        left, right = stored(xp.stack([gather(v, sides[0]) * norms, gather(v, sides[1])]))

        def addend(row: Array, column: Array) -> tuple[Array, Array]:
            block, entry = jax.lax.div(row, np.int32(length)), jax.lax.rem(row, np.int32(length))
            i, j = (block * stack.size + at(side, entry) for side in sides)
            kronecker = at(left, i) * at(right, j) + at(left, j) * at(right, i)
            return column * stack.count + block, at(norms, entry) * kronecker

        return self._sums(stack.rows, columns * stack.count, length, addend).reshape(columns, -1).T

    def _sums(self, rows: slice, count: int, length: int, addend: Callable) -> Array:
        """Each nonzero of some rows weighs a vector, and adds it to one of `count` sums."""
        xp, row, column = namespace(self.a), self.sparsity.row, self.sparsity.column

        def add(k: Array, sums: Array) -> Array:
            place, vector = addend(at(row, k) - rows.start, at(column, k))
            return with_row(sums, place, at(sums, place) + at(self.a, k) * vector)

        first, last = ((row < end).sum(dtype=np.int32) for end in (rows.start, rows.stop))
        return flow.fori_loop(first, last, add, xp.zeros((count, length), self.a.dtype))


def _with_ridge(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor of a matrix that round-off may have left indefinite, and refinement puts right.

    It is the upper one. LAPACK stores by columns, so the two transposes here save two copies.
    """
    xp, eps = namespace(matrix), float(np.finfo(matrix.dtype).eps)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ridged = matrix + carry[0] * xp.eye(len(matrix), dtype=matrix.dtype)
        return 300 * carry[0], cholesky(ridged.T).T

    def has_failed(carry: tuple[Array, Array]) -> Array:
        return xp.isnan(carry[1][-1, -1]) & (carry[0] < eps**0.25)

    first = xp.asarray(30 * eps, matrix.dtype), xp.full_like(matrix, np.nan)
    return repeat_while(has_failed, attempt, first)[1]
