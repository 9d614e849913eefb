"""The positive parts of symmetric matrices, by what is fastest for their size and number."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Float

from jaxmom.admm import jacobi
from jaxmom.arrays import Array, eigh, exact_products, flow, namespace, product

RESOLVED = 3e-3  # the relative size of the eigenvalues whose sign one pass settles
MAX_PASSES = 4
ACCURACY = {4: 1e-5, 8: 1e-11}  # by the bytes of a float, and relative to the matrix's norm


def positive_part(matrices: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    """Each is a product R R', which stays semidefinite up to its own round-off.

    The valid bound needs that, and subtracting the negative part would not give it.
    """
    if namespace(matrices) is np or matrices.shape[-1] > jacobi.MAX_SIZE:
        return _by_eigh(matrices)
    return _of_tiny(matrices.reshape(-1, *matrices.shape[-2:])).reshape(matrices.shape)


def by_sign(matrices: Float[Array, "count n n"]) -> Float[Array, "count n n"]:
    """In fused code this is 3 to 6 times faster than LAPACK, but it is only good to `ACCURACY`.

    Reference: Chen and Chow, "A stable scaling of Newton-Schulz for improving the sign function
    computation of a Hermitian matrix", 2014.
    """
    return flow.map_rows(_by_sign, matrices)


def _by_sign(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    accuracy = ACCURACY[matrix.dtype.itemsize]
    norm = jnp.sqrt((matrix * matrix).sum() + float(np.finfo(matrix.dtype).tiny))

    def step(sign: Array, stretch: Array) -> tuple[Array, None]:
        return 1.5 * stretch * sign - stretch**3 / 2 * product(product(sign, sign), sign), None

    def sharpen(carry: tuple) -> tuple:
        sign = flow.scan(step, carry[1], _stretches(accuracy).astype(matrix.dtype))[0]
        absolute = product(sign, matrix)
        return carry[0] + 1, sign, absolute, ((product(sign, absolute) - matrix) ** 2).sum()

    def blurred(carry: tuple) -> Array:
        return (carry[0] < MAX_PASSES) & (carry[3] > (accuracy * norm) ** 2)

    return (matrix + flow.while_loop(blurred, sharpen, (0, matrix / norm, matrix, np.inf))[2]) / 2


@functools.cache
def _stretches(accuracy: float) -> Float[np.ndarray, " steps"]:
    """The factors that take all from `RESOLVED` to 1 soonest, and never fold 1 too close to 0."""
    least, stretches = RESOLVED, []
    while least < 1 - accuracy:
        stretches.append(stretch := (3 / (1 + max(least, 0.01) + least**2)) ** 0.5)
        least *= stretch * (3 - (stretch * least) ** 2) / 2
    return np.array(stretches)


@exact_products  # `vmap` may trace it after the caller's context has closed
def _by_eigh(matrices: Float[Array, "... n n"]) -> Float[Array, "... n n"]:
    xp, (values, vectors) = namespace(matrices), eigh(matrices)
    roots = vectors * xp.sqrt(xp.maximum(values, 0))[..., None, :]
    return product(roots, roots.mT)


@custom_vmap
def _of_tiny(matrices: Float[Array, "count n n"]) -> Float[Array, "count n n"]:
    if len(matrices) < jacobi.MIN_COUNT:
        return _by_eigh(matrices)
    return jax.lax.platform_dependent(matrices, cpu=jacobi.positive_parts, default=_by_eigh)


@_of_tiny.def_vmap
def _(_size: int, _batched: list[bool], matrices: Array) -> tuple[Array, bool]:
    """The axes of `vmap` join that of the stack."""
    return positive_part(matrices), True
