"""Type-II Anderson acceleration of a fixed-point iteration, with a safeguard.

Reference: Walker and Ni, "Anderson acceleration for fixed-point iterations", 2011.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Float, Int

from jaxmom.admm.linear import eliminate
from jaxmom.arrays import Array, Record, is_fused, namespace, solve_positive, with_row

MEMORY = 10  # 5 takes a tenth more iterations, and 20 saves fewer than it costs
TOLERATED_GROWTH = 2.0  # of the squared residual, before an extrapolation is taken back
RIDGE = 1e-4  # times the squared residual, so that a steady drift gives no wild weights


class Anderson(Record):
    """The latest differences of images T(w) and of residuals T(w) - w, in a ring."""

    images: Float[Array, "... memory n"]
    residuals: Float[Array, "... memory n"]
    gram: Float[Array, "... memory memory"]
    image: Float[Array, "... n"]
    residual: Float[Array, "... n"]
    square: Float[Array, "... 1"]  # of the residual
    age: Int[Array, "... 1"]  # accepted steps since the last rejected one

    @staticmethod
    def empty(like: Float[Array, "... n"]) -> Anderson:
        xp, (*batch, n) = namespace(like), like.shape
        shapes = (MEMORY, n), (MEMORY, n), (MEMORY, MEMORY), (n,), (n,), (1,)
        zeros = (xp.zeros((*batch, *shape), like.dtype) for shape in shapes)
        return Anderson(*zeros, age=xp.zeros((*batch, 1), np.int32))  # type: ignore[misc]

    def step(self, point: Array, image: Array, count: Array) -> tuple[Array, Anderson]:
        """The next point, given `image = T(point)`. In NumPy it uses up this state.

        `count` counts calls. It is not part of the state so that under `vmap` all instances write
        to the same row of the ring, which is a slice and not a scatter.
        """
        xp, slot, residual = namespace(point), count % MEMORY, image - point
        difference = residual - self.residual
        images = with_row(self.images, slot, image - self.image)
        residuals = with_row(self.residuals, slot, difference)
        column, right = ((residuals @ v[..., None])[..., 0] for v in (difference, residual))
        gram = with_row(with_row(self.gram, slot, column).mT, slot, column)

        square = (residual * residual).sum(axis=-1, keepdims=True)
        rejected = (self.age > 1) & ~(square <= TOLERATED_GROWTH * self.square)
        live = (slot - xp.arange(MEMORY, dtype=np.int32)) % MEMORY < self.age
        ridge = RIDGE * square + 100 * float(np.finfo(gram.dtype).eps) * gram.diagonal(0, -2, -1)
        system = xp.where(live[..., None] & live[..., None, :], gram, 0)
        system += xp.where(live, ridge, 1)[..., None] * xp.eye(MEMORY, dtype=gram.dtype)
        solve = solve_positive if xp is np else _solve
        weights = solve(system, xp.where(live, right, 0))
        weights = xp.where(xp.isfinite(weights), weights, 0)

        # An extrapolated point that raised the residual is dropped for the plain step before it.
        extrapolated = image - (weights[..., None, :] @ images)[..., 0, :]
        following = xp.where(rejected, self.image, extrapolated)
        age = xp.where(rejected, 0, self.age + 1)
        return following, Anderson(images, residuals, gram, image, residual, square, age)


@custom_vmap
def _solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """A library's factorization is quickest for one system, if it can be called."""
    return _eliminate(matrix, right) if is_fused() else solve_positive(matrix, right)


@_solve.def_vmap
def _(_size: int, batched: list[bool], matrix: Array, right: Array) -> tuple[Array, bool]:
    return jax.vmap(_eliminate, [0 if flag else None for flag in batched])(matrix, right), True


def _eliminate(matrix: Array, right: Array) -> Array:
    return eliminate(matrix, right, float(jnp.finfo(right.dtype).tiny))
