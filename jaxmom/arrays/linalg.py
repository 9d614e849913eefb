"""Dense factorizations that cannot hang a CPU, and products in full precision."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Float
from scipy.linalg import lapack

from jaxmom.arrays import flow, loops
from jaxmom.arrays.base import Array, Tree, members_of, namespace
from jaxmom.arrays.fusion import is_fused

Function = TypeVar("Function", bound=Callable[..., Any])

MIN_LIBRARY_PRODUCT = 8


def exact_products(function: Function) -> Function:
    """Ask for full precision in matrix products: GPUs default to TF32, and TPUs to bfloat16."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapper  # type: ignore[return-value]


def product(a: Float[Array, "... m k"], b: Float[Array, "... k n"]) -> Float[Array, "... m n"]:
    """`a @ b`. XLA calls a library for each small pair, which is slower than a plain loop."""
    if is_fused() and a.ndim == b.ndim == 2 and a.size and b.size:
        return loops.product(a, b)
    if isinstance(a, np.ndarray) or is_fused() or a.shape[-1] >= MIN_LIBRARY_PRODUCT:
        return a @ b
    return sum(a[..., :, k : k + 1] * b[..., k : k + 1, :] for k in range(a.shape[-1]))


def one_matrix_at_a_time(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Batch a LAPACK routine by a loop on the CPU, and natively elsewhere.

    JAX spreads a batched LAPACK call over its thread pool and waits for it from inside that
    pool, so as many concurrent calls as there are cores hang for ever. Chaining our own calls
    would not protect a user who puts two solvers in one program; never batching them does.
    """

    def wrapper(*arrays: Array) -> Tree:
        # The lambda hides default arguments, which `sequential_vmap` would fill in and trace.
        looped, native = sequential_vmap(lambda *given: function(*given)), function
        for _ in arrays[0].shape[:-2]:
            looped, native = jax.vmap(looped), jax.vmap(native)
        return jax.lax.platform_dependent(*arrays, cpu=looped, default=native)

    return wrapper


def eigh(matrices: Float[Array, "... n n"]) -> tuple[Float[Array, "... n"], Array]:
    """Eigenvalues in ascending order and eigenvectors in columns. NaN in gives NaN out."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0], namespace(matrices).ones_like(matrices)
    if namespace(matrices) is jnp:
        if is_fused():
            return _each(loops.eigh, matrices)
        return one_matrix_at_a_time(_device_eigh)(matrices)
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    values, vectors = np.linalg.eigh(np.where(finite[..., None, None], matrices, 0))
    return np.where(finite[..., None], values, np.nan), vectors


def eigh_below(matrix: Float[Array, "n n"], level: Array) -> tuple[Array, Array]:
    """As `eigh`, but the host leaves out the eigenvalues from a level on, and may spoil the matrix.

    LAPACK's own drivers for that take inverse iteration, which is slow on close eigenvalues.
    """
    if namespace(matrix, level) is jnp or not np.isfinite(matrix).all():
        return eigh(matrix)
    reduce, divide, turn = lapack.get_lapack_funcs(["sytrd", "stevd", "ormqr"], [matrix])
    work = 64 * (len(matrix) + 65)  # enough for their blocked forms
    reflectors, *tridiagonal, scales, _ = reduce(matrix.T, lower=True, lwork=work, overwrite_a=True)
    values, vectors, failed = divide(*tridiagonal)
    vectors = vectors[:, : max(np.count_nonzero(values < level), 1)]
    vectors[1:] = turn("L", "N", reflectors[1:, :-1], scales, vectors[1:], work)[0]
    return values[: vectors.shape[1]] * (np.nan if failed else 1), vectors


def eigvalsh(matrices: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    if namespace(matrices) is np and matrices.shape[-1] > 1 and np.isfinite(matrices).all():
        return np.linalg.eigvalsh(matrices)
    return eigh(matrices)[0]


def cholesky(matrices: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The lower factor, which ends in NaN where a matrix is not positive definite."""
    if matrices.shape[-1] == 1:
        return namespace(matrices).sqrt(matrices)
    if namespace(matrices) is np:
        try:
            return np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:  # it gives up on the whole stack
            return (
                np.array(list(map(cholesky, matrices))) if matrices.ndim > 2 else np.nan * matrices
            )
    if is_fused():
        return _each(loops.cholesky, matrices)
    factor = functools.partial(jnp.linalg.cholesky, symmetrize_input=False)
    return one_matrix_at_a_time(factor)(matrices)


def solve_positive(matrix: Float[Array, "... n n"], right: Float[Array, "... n"]) -> Array:
    """Solve a positive definite system, or a batch in NumPy. Others give NaN."""
    if right.ndim > 1:
        return np.array([solve_positive(*pair) for pair in zip(matrix, right, strict=True)])
    if namespace(matrix, right) is jnp:
        return solve_factored(cholesky(matrix), right)
    _, solution, failed = lapack.dposv(matrix, right)
    return np.nan * right if failed else solution


def inverse_factor(matrices: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """The inverse of the result of `cholesky`."""
    if matrices.shape[-1] == 1:
        return 1 / cholesky(matrices)
    if namespace(matrices) is np:
        return np.linalg.inv(cholesky(matrices))

    def invert(a: Array) -> Array:
        lower = jnp.linalg.cholesky(a, symmetrize_input=False)
        identity = jnp.eye(len(a), dtype=a.dtype)
        return jax.scipy.linalg.solve_triangular(lower, identity, lower=True)

    if is_fused():
        return _each(loops.inverse_factor, matrices)
    return one_matrix_at_a_time(invert)(matrices)


def solve_factored(lower: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve a system, given the result of `cholesky`."""
    return solve_lower(lower, solve_lower(lower, right), transposed=True)


def solve_lower(lower: Float[Array, "n n"], right: Array, transposed: bool = False) -> Array:
    """Solve a triangular system. Outside fused code, `right` may be a matrix."""
    if namespace(lower, right) is np:
        solution, failed = lapack.dtrtrs(lower, right, lower=True, trans=transposed)
        return np.nan * right if failed else solution
    if is_fused():
        return (loops.backward if transposed else loops.forward)(lower.T, right)
    solve = functools.partial(jax.scipy.linalg.solve_triangular, lower=True, trans=int(transposed))
    return one_matrix_at_a_time(solve)(lower, right)


def _device_eigh(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def _each(function: Callable[[Array], Tree], matrices: Float[Array, "... n n"]) -> Tree:
    """By one loop over all leading axes, or by none for a single matrix."""
    leading, flat = matrices.shape[:-2], matrices.reshape(-1, *matrices.shape[-2:])
    found = flow.map_rows(function, flat) if len(flat) != 1 else members_of(function(flat[0]), None)
    return jax.tree.map(lambda part: part.reshape(*leading, *part.shape[1:]), found)
