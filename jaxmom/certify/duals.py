"""Checks the moments that bound a sums-of-squares program, or show that it has no solution.

Moments y with A y + b in the cone give b @ z >= -c @ y for every solution z. With b = 0 and
c @ y < 0 there is none. Nothing bounds a Gram matrix, so the equations among the moments must hold
exactly. If they have full rank, an exact solution lies within the residual over their least
singular value, and it serves if the computed one is deeper than that inside its cone.

Moments of very different sizes each move in proportion to their own. Where a certificate must have
some that are 0, those that are negligible are set to 0, and their rows are left out.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.admm import Program, Sparsity
from jaxmom.arrays import Array, gather, namespace
from jaxmom.arrays.linalg import one_matrix_at_a_time
from jaxmom.certify.grams import least_eigenvalue

MAX_ENTRIES = 8_000_000  # of the equations, which are taken as a dense matrix


def proved_level(
    sparsity: Sparsity,
    program: Program,
    errors: Program,
    y: Float[Array, "... columns"],
    equations: tuple[Int[Array, "count columns"], Int[Array, " count"]],
    negligible: float = 0.0,
) -> Float[Array, "..."]:
    """An upper bound on c @ y at exactly feasible moments near y, or +inf if none is proved.

    Args:
        equations: The nonzeros of A in each zero row that does not repeat another, as a dense
            table that holds -1 elsewhere, and those rows.
        negligible: A row is left out if its diagonal is this small beside the largest.
    """
    xp, eps, cones = namespace(y), float(np.finfo(y.dtype).eps), sparsity.cones
    a, (places, rows) = program.a, equations
    in_cone = np.arange(cones.rows) >= cones.zero

    def lines(vector: Array) -> Array:
        """For each entry of a block, the geometric mean of its two diagonal entries."""
        left, right = (xp.sqrt(xp.maximum(gather(vector, k), 0)) for k in sparsity.diagonals)
        return left * right

    sizes = xp.where(sparsity.identity, sparsity.times(a, y), 0)
    sizes = lines(xp.where(sizes > negligible * sizes.max(axis=-1, keepdims=True), sizes, 0))
    reach = gather(sizes, sparsity.row) / xp.where(a == 0, 1, abs(a))
    lengths = sparsity.by_row.sum(xp.ones(a.shape[-1], a.dtype))
    is_alone = gather(in_cone & (lengths == 1), sparsity.row)  # the entry is one moment
    unit = -sparsity.by_column.max(xp.where(is_alone, -reach, -np.inf))
    unit = xp.minimum(unit, abs(y).max(axis=-1, keepdims=True))
    y, is_used = xp.where(unit > 0, y, 0), 1.0 * (unit > 0)

    def noise(y: Array) -> Array:
        sizes = abs(program.b) + sparsity.times(abs(a), abs(y))
        return errors.b + sparsity.times(errors.a, abs(y)) + eps * (lengths + 2) * sizes

    is_active = sparsity.times(abs(a) + errors.a, is_used) + abs(program.b) + errors.b > 0
    distance = 0 * y[..., :1]
    if len(rows):
        matrix, doubts = (xp.where(places < 0, 0, gather(v, places.clip(0))) for v in (a, errors.a))
        matrix, doubts = matrix * unit[..., None, :], doubts * unit[..., None, :]
        norms = xp.sqrt((matrix**2).sum(axis=-1))
        weights = 1 / xp.where(norms > 0, norms, 1)
        # An equation without terms holds by itself. It gets a column of its own, for the rank.
        spare = np.eye(len(rows), dtype=bool) & ~gather(is_active, rows)[..., None]
        matrix = xp.concatenate([matrix * weights[..., None], spare.astype(y.dtype)], axis=-1)
        left, values, right = _svd(matrix)
        for _ in range(2):
            miss = gather(sparsity.times(a, y) + program.b, rows) * weights
            step = (miss[..., None, :] @ left) / xp.maximum(values, eps)[..., None, :] @ right
            y = y - unit * step[..., 0, : y.shape[-1]]
        miss = gather(abs(sparsity.times(a, y) + program.b) + noise(y), rows) * weights
        doubt = xp.sqrt(((doubts * weights[..., None]) ** 2).sum(axis=(-2, -1)))[..., None]
        sigma = values[..., -1:] - doubt - 4 * eps * len(rows) * values[..., :1]
        length = 2 * xp.sqrt((miss**2).sum(axis=-1, keepdims=True))
        distance = xp.where(sigma > 0, length / xp.where(sigma > 0, sigma, 1), np.nan)

    slack, radius = (
        sparsity.times(a, y),
        noise(y) + distance * sparsity.times(abs(a) + errors.a, unit),
    )
    level = (program.c * y).sum(axis=-1) + ((abs(program.c) + errors.c) * distance * unit).sum(
        axis=-1
    )
    level += ((errors.c + eps * y.shape[-1] * abs(program.c)) * abs(y)).sum(axis=-1)
    is_inside = _is_inside(sparsity, slack, radius, is_active, lines)
    return xp.where(is_inside & ~xp.isnan(level), level, np.inf)


def excluded_size(
    sparsity: Sparsity, program: Program, errors: Program, y: Float[Array, "... columns"]
) -> Float[Array, "..."]:
    """In any solution, the traces and the sizes of the zero rows of z add up to more than this.

    It needs no exact moments, for c @ y = z @ A y is at least that sum times their worst violation.
    A linear system with a saddle has only this proof: exact moments would lie along an eigenvector.
    """
    xp, eps, cones = namespace(y), float(np.finfo(y.dtype).eps), sparsity.cones
    lengths = sparsity.by_row.sum(xp.ones(len(sparsity.row), y.dtype))
    slack = sparsity.times(program.a, y)
    noise = sparsity.times(errors.a, abs(y)) + eps * (lengths + 2) * sparsity.times(
        abs(program.a), abs(y)
    )
    misses = [
        (abs(slack) + noise)[..., : cones.zero],
        (noise - slack)[..., cones.zero : cones.linear],
    ]
    for stack in cones.stacks:
        reach = 2 * xp.sqrt((stack.blocks(noise) ** 2).sum(axis=-1))
        misses.append(reach - least_eigenvalue(stack.matrices(slack)))
    miss = xp.maximum(xp.concatenate(misses, axis=-1).max(axis=-1), eps * abs(y).max(axis=-1))
    doubt = (errors.c + eps * y.shape[-1] * abs(program.c)) * abs(y)
    return -(program.c * y + doubt).sum(axis=-1) / miss


def _is_inside(
    sparsity: Sparsity, slack: Array, radius: Array, is_active: Array, lines: Callable
) -> Bool[Array, "..."]:
    """Whether all within `radius` of `slack` is in the cone. Inactive rows are exactly 0."""
    xp, cones = namespace(slack), sparsity.cones
    scale = lines(xp.where(is_active, slack, 0))
    is_inside = ~(is_active & ~(scale > 0))[..., cones.zero :].any(axis=-1)
    scale = xp.where(scale > 0, scale, 1)
    slack = xp.where(~is_active & xp.equal(*sparsity.diagonals), 1, slack / scale)
    radius = xp.where(is_active, radius / scale, 0)
    is_inside &= (slack > radius)[..., cones.zero : cones.linear].all(axis=-1)
    for stack in cones.stacks:
        reach = xp.sqrt((stack.blocks(radius) ** 2).sum(axis=-1))
        is_inside &= (least_eigenvalue(stack.matrices(slack)) > 2 * reach).all(axis=-1)
    return is_inside


def _svd(matrices: Array) -> tuple[Array, Array, Array]:
    xp = namespace(matrices)
    matrices = xp.where(xp.isfinite(matrices), matrices, 0)
    if xp is np:
        return np.linalg.svd(matrices, full_matrices=False)
    return one_matrix_at_a_time(lambda m: tuple(xp.linalg.svd(m, full_matrices=False)))(matrices)
