"""From a primal solution straight to a dual one.

If s solves the program, then z solves the dual exactly when A' z = c, z is in the cone, and z is
orthogonal to s. With blocks of rank one in s, orthogonality is the linear condition that each
block of z vanishes on one vector. So a rough z is projected onto all the linear conditions at
once. Dual solutions usually fill a wide part of that subspace, and then the projection lands in
the cone long before the splitting method would have converged.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from jaxmom.admm.cones import Cones
from jaxmom.admm.linear import LeastSquares, conjugate_gradients
from jaxmom.admm.program import Sparsity
from jaxmom.arrays import (
    Array,
    cholesky,
    exact_products,
    gather,
    namespace,
    product,
    solve_factored,
    stored,
)


@exact_products
def complete(
    cones: Cones,
    linear: LeastSquares,
    c: Float[Array, " columns"],
    s: Float[Array, " rows"],
    z: Float[Array, " rows"],
    tol: Array,
    steps: int,
    entries: tuple[Sparsity, Float[Array, " nonzeros"]] | None = None,
    classes: list[Bool[Array, "count classes size"]] | None = None,
) -> Float[Array, " rows"]:
    """The z near the given one that is orthogonal to `s` and has a dual residual below `tol`.

    It takes up to `steps` conjugate gradient steps. Given the `entries` of a small A, it factors
    the system instead. The result is in the dual cone up to round-off, or else NaN.

    If flipping the signs of some `classes` of lines gives other solutions, z has to vanish on all
    of them, and so on each class's part of the vector.
    """
    xp = namespace(s, z)
    s, z, c = linear.rows * s, z / linear.rows, linear.columns * c
    eps = float(np.finfo(s.dtype).eps)
    is_free = (xp.arange(cones.linear) < cones.zero) | is_touching(s[: cones.linear])
    kernels = [direction(stack.matrices(s))[:, None] for stack in cones.stacks]
    kernels = kernels if classes is None else list(map(_parts, kernels, classes))

    def onto_face(vector: Array) -> Array:
        parts = [xp.where(is_free, vector[: cones.linear], 0)]
        for stack, v in zip(cones.stacks, kernels, strict=True):
            matrices = stack.matrices(vector)
            image = _times(v, matrices)
            half = _times(v.mT, image - _times(_times(image, v.mT), v) / 2)
            parts.append(stack.pack(matrices - half - half.mT).ravel())
        return stored(xp.concatenate(parts))

    def normal(y: Array) -> Array:
        return linear.transpose_times(onto_face(linear.times(y)))

    residual = c - linear.transpose_times(onto_face(z))
    if entries is None:
        y = conjugate_gradients(normal, residual, tol, steps, linear.precondition)[0]
    else:
        sparsity, a = entries
        rows = xp.where(xp.pad(~is_free, (0, len(s) - cones.linear)), 0, linear.rows)
        a = stored(a * gather(rows, sparsity.row) * gather(linear.columns, sparsity.column))
        # The system is singular along the tangents at the point. Refinement undoes the ridge.
        ridge = eps**0.6 * xp.eye(len(c), dtype=c.dtype)
        factor = cholesky(_normal_on_face(sparsity, a, kernels) + ridge)
        y = solve_factored(factor, residual)
        y += solve_factored(factor, residual - normal(y))
    z = onto_face(z + linear.times(y))
    residual = c - linear.transpose_times(z)
    solved = residual @ residual <= (10 * tol) ** 2
    return xp.where(solved, _verified(cones, linear.rows * z), np.nan)


def _normal_on_face(
    sparsity: Sparsity, a: Float[Array, " nonzeros"], kernels: list[Array]
) -> Float[Array, "columns columns"]:
    """A' P A, where P projects each block onto the face.

    From a block M it removes a part whose squared norm is 2 |M V|^2 - |V' M V|^2.
    """
    xp, normal, a = namespace(a), sparsity.normal(a), sparsity.dense(a)
    for stack, v in zip(sparsity.cones.stacks, kernels, strict=True):
        units = stack.unpack(xp.eye(len(stack.entry_of_row), dtype=a.dtype))
        images = xp.einsum("tij,ckj->ckit", units, v)
        along = (v.mT @ v)[:, None] @ images
        images = (2**0.5 * images - (2**0.5 - 1) * along).reshape(stack.count, -1, len(units))
        blocks = a[stack.rows].reshape(stack.count, -1, a.shape[1])
        removed = product(images, blocks).reshape(-1, a.shape[1])
        normal -= product(removed.T, removed)
    return normal


def _parts(v: Float[Array, "count 1 n"], classes: Array) -> Float[Array, "count classes n"]:
    xp = namespace(v)
    parts = xp.where(classes, v, 0)
    squares = (parts * parts).sum(axis=-1, keepdims=True)
    return parts / xp.sqrt(xp.where(is_touching(squares), np.inf, squares))


def _times(a: Float[Array, "count m k"], b: Float[Array, "count k n"]) -> Array:
    """A product in which one size is tiny, and which XLA can fuse with its neighbours."""
    return a @ b if namespace(a, b) is np else (a[..., None] * b[:, None]).sum(axis=-2)


def is_touching(slacks: Array) -> Array:
    return slacks < float(np.finfo(slacks.dtype).eps) ** 0.4


def direction(matrices: Float[Array, "count n n"]) -> Float[Array, "count n"]:
    """The unit vector that spans each matrix of rank one, or zero if it all but vanishes."""
    xp = namespace(matrices)
    diagonal = xp.diagonal(matrices, axis1=-2, axis2=-1)
    column = xp.take_along_axis(matrices, diagonal.argmax(axis=-1)[:, None, None], axis=-1)[..., 0]
    length = xp.linalg.norm(column, axis=-1, keepdims=True)
    return column / xp.where(is_touching(diagonal.max(axis=-1, keepdims=True)), np.inf, length)


def _verified(cones: Cones, z: Float[Array, " rows"]) -> Float[Array, " rows"]:
    """z, shifted off the boundary by round-off, with NaN for blocks that are not semidefinite.

    A Cholesky factorization that succeeds is exact for a matrix within (n + 1) eps / 2 times
    sqrt(z[i, i] z[j, j]) of this one (Demmel, 1989), and the valid bound allows for that much.
    """
    xp = namespace(z)

    def shifted(matrices: Array) -> Array:
        size, limits = matrices.shape[-1], np.finfo(matrices.dtype)
        largest = abs(matrices).max(axis=(-2, -1), keepdims=True) + limits.eps
        matrices += 2 * size * limits.eps * largest * xp.eye(size, dtype=z.dtype)[None]
        return xp.where(cholesky(matrices)[:, -1:, -1:] > 0, matrices, np.nan)

    return cones.map_dual(z, shifted)
