"""From a good point straight to the solution of the relaxation, if that is exact there.

A sketch gives a point and rough multipliers, and `completed` makes a certificate of the two. Both
`Solver` and `solve` try this before the splitting method proper, and between its rounds.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jaxmom.admm import Iterate, Program, face
from jaxmom.admm.linear import LeastSquares
from jaxmom.admm.metric import Metric
from jaxmom.arrays import Array, gather, monomial_values, namespace
from jaxmom.relax.compiler import Layout

LOCALIZING_WEIGHT = 2.0  # beside a moment matrix; up to a fifth more sketches certify than at 1


def first_metric(layout: Layout) -> Metric:
    """The metric of the sketches."""
    cones, measures = layout.sparsity.cones, layout.measure.max() + 1
    localizing = (layout.rows.form > measures) & (np.arange(cones.rows) >= cones.zero)
    return Metric(np.log(LOCALIZING_WEIGHT) * cones.diagonal(1.0 * localizing), *np.zeros(2))


def atom(
    layout: Layout, program: Program, u: Float[Array, "... n"], has_fractions: bool
) -> tuple[Float[Array, "... columns"], Float[Array, "... rows"]]:
    """The moments and the slacks of a point."""
    xp, sparsity, y = namespace(u), layout.sparsity, monomial_values(u, layout.monomials)
    if has_fractions:  # row k says that the denominator of measure k has mean 1
        y /= gather(sparsity.times(program.a, y), layout.measure)
    is_equality = xp.arange(sparsity.cones.rows) < sparsity.cones.zero
    return y, xp.where(is_equality, 0, sparsity.times(program.a, y))


def completed(
    layout: Layout,
    program: Program,
    linear: LeastSquares,
    u: Float[Array, " n"],
    rough: Iterate,
    *,
    has_fractions: bool,
    tol: Array,
    steps: int,
    factors: bool = True,
) -> Iterate:
    """The solution of the relaxation if `u` is its minimizer. Otherwise its z has NaN.

    With `factors` it solves a small system directly. Others get `steps` of conjugate gradients.
    """
    sparsity, (y, s) = layout.sparsity, atom(layout, program, u, has_fractions)
    entries = (sparsity, program.a) if factors and sparsity.places is not None else None
    z = face.complete(sparsity.cones, linear, program.c, s, rough.z, tol, steps, entries)
    return Iterate(y, s, z, rough.tau)
