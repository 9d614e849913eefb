"""Cholesky's method for one small matrix as plain loops, for code that cannot call LAPACK."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxmom.arrays.base import Array, with_row


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor. Its last entry is NaN if the matrix is not positive definite."""
    return _reduced(matrix).T


def inverse_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    n = len(matrix)
    return _reduced(jnp.hstack([matrix, jnp.eye(n, dtype=matrix.dtype)]))[:, n:]


def solve_factored(lower: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    n, zeros = len(right), jnp.zeros_like(right)

    def substitute(triangle: Array, right: Array, k: Array, x: Array) -> Array:
        row = _at(triangle, k)
        entry = (_at(right, k) - (row * x).sum()) / _at(row, k)
        return jax.lax.dynamic_update_index_in_dim(x, entry, k, 0, allow_negative_indices=False)

    upper = lower.T
    half = jax.lax.fori_loop(0, n, lambda k, x: substitute(lower, right, k, x), zeros)
    return jax.lax.fori_loop(0, n, lambda k, x: substitute(upper, half, n - 1 - k, x), zeros)


def _reduced(table: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """Takes [L L', B] to [L', L^-1 B], row by row."""
    columns = jnp.arange(table.shape[1])

    def step(k: Array, done: Array) -> Array:
        row = _at(table, k) - _at(done, k, axis=1) @ done
        return with_row(done, k, jnp.where(columns >= k, row, 0) / jnp.sqrt(_at(row, k)))

    return jax.lax.fori_loop(0, len(table), step, jnp.zeros_like(table))


def _at(array: Array, k: Array, axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(array, k, axis, False, allow_negative_indices=False)
