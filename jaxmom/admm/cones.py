"""The cone K: zero rows, then nonnegative rows, then stacks of semidefinite blocks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jaxmom.admm.projection import positive_part
from jaxmom.arrays import Array, Record, gather, namespace, split_by_padding


def triangle(size: Array) -> Array:
    """The number of entries in the lower triangle of a matrix."""
    return size * (size + 1) // 2


@functools.lru_cache(maxsize=64)
def lower_triangle(size: int) -> tuple[np.ndarray, ...]:
    """The row and the column of each of those entries. They are shared, so never change them."""
    return np.tril_indices(size)


class Stack(Record):
    """`count` blocks of one size, which share a batched eigendecomposition.

    A block's rows are its lower triangle, with off-diagonal entries times sqrt(2) so that the
    inner product of rows is that of matrices.
    """

    start: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    size: int = eqx.field(static=True)
    row_of_entry: Int[Array, "size size"]
    entry_of_row: Int[Array, " triangle"]
    lines_of_row: tuple[Int[Array, " triangle"], Int[Array, " triangle"]]

    @staticmethod
    def of(start: int, count: int, size: int) -> Stack:
        i, j = (side.astype(np.int32) for side in lower_triangle(size))
        rows = np.empty((size, size), np.int32)
        rows[i, j] = rows[j, i] = np.arange(len(i))
        return Stack(start, count, size, rows, i * size + j, (i, j))

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.count * triangle(self.size))

    def blocks(self, vector: Float[Array, "... rows"]) -> Float[Array, "... count triangle"]:
        """This stack's part of a vector over all rows."""
        return vector[..., self.rows].reshape(*vector.shape[:-1], self.count, -1)

    def matrices(self, vector: Float[Array, "... rows"]) -> Float[Array, "... count size size"]:
        return self.unpack(self.blocks(vector))

    def unpack(self, blocks: Float[Array, "... triangle"]) -> Float[Array, "... size size"]:
        if namespace(blocks, self.row_of_entry) is np:  # it weighs the shorter of the two forms
            return (blocks * _weights(self.size, 0.5**0.5, blocks.dtype)).take(
                self.row_of_entry, -1
            )
        return self._weighted(gather(blocks, self.row_of_entry), 0.5**0.5)

    def pack(self, matrices: Float[Array, "... size size"]) -> Float[Array, "... triangle"]:
        if namespace(matrices, self.entry_of_row) is np:
            entries = matrices.reshape(*matrices.shape[:-2], -1).take(self.entry_of_row, -1)
            return entries * _weights(self.size, 2**0.5, matrices.dtype)
        flat = self._weighted(matrices, 2**0.5).reshape(*matrices.shape[:-2], -1)
        return gather(flat, self.entry_of_row)

    def _weighted(self, matrices: Array, off_diagonal: float) -> Array:
        xp = namespace(matrices)
        on_diagonal = xp.broadcast_to(xp.eye(self.size, dtype=bool), matrices.shape)
        return xp.where(on_diagonal, matrices, off_diagonal * matrices)


class Cones(Record):
    zero: int = eqx.field(static=True)
    nonnegative: int = eqx.field(static=True)
    stacks: tuple[Stack, ...]

    @staticmethod
    def arrange(zero: int, sizes: Sequence[int] | np.ndarray) -> tuple[Cones, np.ndarray]:
        """Lay out `zero` equalities and blocks of the given sizes; return each block's first row.

        Blocks of size 1 become nonnegative rows. Small blocks are padded into few stacks, since
        each stack costs compile time, but never across the sizes at which a GPU or TPU changes
        to a slower eigensolver. Rows of padding stay empty.
        """
        sizes = np.asarray(sizes, dtype=int)
        starts = np.zeros(len(sizes), dtype=int)
        scalars = np.flatnonzero(sizes == 1)
        starts[scalars] = zero + np.arange(len(scalars))
        row, stacks = zero + len(scalars), []
        for low, high in ((256, np.inf), (32, 256), (1, 32)):
            if not len(blocks := np.flatnonzero((sizes > low) & (sizes <= high))):
                continue
            for bucket in split_by_padding(sizes[blocks], lambda size: size**2.5, slack=100.0):
                stacks.append(Stack.of(row, len(bucket), int(sizes[blocks[bucket]].max())))
                starts[blocks[bucket]] = row + triangle(stacks[-1].size) * np.arange(len(bucket))
                row = stacks[-1].rows.stop
        return Cones(zero, len(scalars), tuple(stacks)), starts

    @property
    def linear(self) -> int:
        """The number of rows before the first block."""
        return self.zero + self.nonnegative

    @property
    def rows(self) -> int:
        return self.stacks[-1].rows.stop if self.stacks else self.linear

    @property
    def largest(self) -> int:
        """The size of the largest block."""
        return max((stack.size for stack in self.stacks), default=1)

    def diagonals(self) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """For the row of entry (i, j), the rows of (i, i) and (j, j). A linear row is its own."""
        left, right = [np.arange(self.linear)], [np.arange(self.linear)]
        for stack in self.stacks:
            firsts = stack.start + triangle(stack.size) * np.arange(stack.count)[:, None]
            for side, index in zip((left, right), lower_triangle(stack.size), strict=True):
                side.append((firsts + triangle(index) + index).ravel())
        return np.concatenate(left), np.concatenate(right)

    def diagonal(self, vector: Float[Array, "... rows"]) -> Float[Array, "... lines"]:
        """The linear rows, then the diagonal of each block. Each of these stands for a line."""
        xp = namespace(vector)
        parts = [gather(k.blocks(vector), xp.diagonal(k.row_of_entry)) for k in self.stacks]
        return self._join(vector[..., : self.linear], parts)

    def line_norms(self, vector: Float[Array, "... rows"]) -> Float[Array, "... lines"]:
        """The size of each linear row, then the length of each row of each block."""
        squares = [(stack.matrices(vector) ** 2).sum(axis=-1) for stack in self.stacks]
        return namespace(vector).sqrt(self._join(vector[..., : self.linear] ** 2, squares))

    def congruence(self, weights: Float[Array, "... lines"]) -> Float[Array, "... rows"]:
        """Extend weights from each block's diagonal to the whole block, so that it stays a cone."""
        parts, start = [], self.linear
        for stack in self.stacks:
            lines = weights[..., start : start + stack.count * stack.size]
            lines = lines.reshape(*weights.shape[:-1], stack.count, stack.size)
            left, right = stack.lines_of_row
            parts.append(namespace(weights).sqrt(gather(lines, left) * gather(lines, right)))
            start += stack.count * stack.size
        return self._join(weights[..., : self.linear], parts)

    def map_dual(self, vector: Array, function: Callable[[Array], Array]) -> Array:
        """A point of the dual cone, with `function` to make each stack's blocks semidefinite."""
        xp = namespace(vector)
        parts = [stack.pack(function(stack.matrices(vector))) for stack in self.stacks]
        linear = vector[..., : self.linear]
        if self.nonnegative:
            linear = xp.where(xp.arange(self.linear) < self.zero, linear, xp.maximum(linear, 0))
        return self._join(linear, parts)

    def project_dual(self, vector: Float[Array, "... rows"]) -> Float[Array, "... rows"]:
        """The nearest point of the dual cone, in which the zero rows are free."""
        return self.map_dual(vector, positive_part)

    @staticmethod
    def _join(linear: Array, parts: list[Float[Array, "... count n"]]) -> Array:
        flat = [part.reshape(*part.shape[:-2], -1) for part in parts]
        return namespace(linear, *parts).concatenate([linear, *flat], axis=-1)


@functools.lru_cache(maxsize=32)
def _weights(size: int, off_diagonal: float, dtype: np.dtype) -> Float[np.ndarray, " triangle"]:
    is_diagonal = np.equal(*lower_triangle(size))
    return np.where(is_diagonal, 1, off_diagonal).astype(np.result_type(dtype, 1.0))
