"""Quartic forms as Gram matrices over the products u[i] u[j], for i >= j.

Both the products and the Gram matrices are packed as the blocks of a cone are. So a rotation of u
keeps all lengths, which the plain basis of monomials would not.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from jaxmom.admm.cones import Stack, lower_triangle, triangle
from jaxmom.arrays import Array, Record, gather


class Quartics(Record):
    """The Gram matrices of forms in a given number of variables.

    Attributes:
        partners: For the entry of (u[i] u[j]) (u[k] u[l]), those of the other two pairings.
        weights: The factor from an entry of a tensor with four indices to its packed entry.
    """

    stack: Stack
    partners: tuple[Int[Array, " entries"], Int[Array, " entries"]]
    weights: Float[Array, " entries"]

    @staticmethod
    def of(n: int) -> Quartics:
        stack, pair = Stack.of(0, 1, triangle(n)), Stack.of(0, 1, n).row_of_entry
        (i, j), (left, right) = lower_triangle(n), np.tril_indices(stack.size)
        first, second = (
            stack.row_of_entry[pair[i][:, one], pair[j][:, other]].take(stack.entry_of_row)
            for one, other in ((i, j), (j, i))
        )
        weights = _packing(n)[left] * _packing(n)[right] * _packing(stack.size)
        return Quartics(stack, (first, second), weights)

    def least(self, gram: Float[Array, " entries"]) -> Float[Array, " entries"]:
        """The shortest Gram matrix of the same form. This is an orthogonal projection."""
        tensor = gram / self.weights
        return self.weights / 3 * sum((gather(tensor, other) for other in self.partners), tensor)


def packed(matrices: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... products"]:
    """The coefficients of u' M u for symmetric matrices, and for u u' the products themselves."""
    return Stack.of(0, 1, matrices.shape[-1]).pack(matrices)


def products(points: Float[np.ndarray, "count n"]) -> Float[np.ndarray, "products count"]:
    return packed(points[:, :, None] * points[:, None]).T


def substitution(matrix: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "products products"]:
    """The matrix that takes the products of u to those of `matrix @ u`."""
    (i, j), packing = lower_triangle(len(matrix)), _packing(len(matrix))
    left, right = matrix[i] * packing[:, None], matrix[j]
    return (left[:, i] * right[:, j] + left[:, j] * right[:, i]) * (packing / 2)


def second_moments(moments: Float[np.ndarray, "products products"], n: int) -> np.ndarray:
    """The mean of |u|^2 u u', given a moment matrix over the products."""
    pair, packing = Stack.of(0, 1, n).row_of_entry, _packing(n)
    return (moments / packing / packing[:, None])[pair[:, None], pair].sum(axis=-1)


def _packing(n: int) -> Float[np.ndarray, " products"]:
    return packed(np.ones((n, n)))
