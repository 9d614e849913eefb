"""Douglas-Rachford splitting on the homogeneous self-dual embedding.

The embedding asks for s = A y + b tau in K, A' z = c tau with z in the dual cone, and
kappa = -c'y - b'z >= 0. Let P project onto the range of A, let `origin` be (I - P) b, and let
`cost` be the point in that range with A' cost = c. Then y drops out, and one step from
(w, w_tau) is

    tau = (w_tau + (cost + origin) @ w) / (1 + |cost|^2 + |origin|^2)
    z = (I - P) w + tau (cost - origin)
    w += project(2 z - w) - z

and likewise for tau. The penalty is the ratio between the lengths of `origin` and `cost`.

The method works in rounds. Each weighs the rows, takes `ROUND` accelerated steps, and adapts the
metric, so an iterate and a metric are its whole state. All of it also runs in NumPy, over
leading batch axes.

Reference: O'Donoghue, "Operator splitting for a homogeneous embedding of the linear
complementarity problem", 2021.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxmom.admm import projection
from jaxmom.admm.anderson import Anderson
from jaxmom.admm.cones import Cones
from jaxmom.admm.linear import LeastSquares
from jaxmom.admm.metric import Metric
from jaxmom.admm.program import Iterate, Program, Sparsity
from jaxmom.arrays import (
    Array,
    Record,
    exact_products,
    fusible,
    fusion,
    is_fused,
    namespace,
    repeat,
)

ROUND = 25  # shorter rounds save few iterations, and each round costs a factorization
RELAXATION = 1.2  # more would help the plain iteration, but not the accelerated one
LENGTH = 0.7  # the geometric mean of the lengths of origin and cost, beside 1 for tau
STEP_ACCURACY = 1e-3  # of a linear step without a factor, relative to the change that it follows


class Embedding(Record):
    """A program as the iteration sees it, with s times `primal` and z times `dual`."""

    linear: LeastSquares
    origin: Float[Array, "... rows"]
    cost: Float[Array, "... rows"]
    shift: Float[Array, "... columns"]  # the least-squares solutions behind both, added
    primal: Float[Array, "... 1"]
    dual: Float[Array, "... 1"]

    @staticmethod
    def of(linear: LeastSquares, program: Program, penalty: Array, tol: float) -> Embedding:
        """`penalty` is a logarithm, and `tol` the relative accuracy of origin and cost."""
        xp, eps = namespace(linear.rows, program.c), float(np.finfo(program.c.dtype).eps)
        b, c = linear.rows * program.b, linear.columns * program.c

        def solve(right: Array) -> Array:
            y = linear.solve(right, tol)
            if linear.inverse is None or tol > eps**0.5:
                return y
            return y + linear.solve(right - linear.transpose_times(linear.times(y)), 0)

        def factor(vector: Array, whole: Array, length: Array) -> Array:
            # If b is in the range of A, then `origin` is round-off, which must not be blown up.
            norm, size = _norm(vector), _norm(whole)
            norm = xp.where(norm > eps**0.6 * size, norm, size)
            return LENGTH * length[..., None] / xp.where(norm > eps, norm, 1)

        y_of_b, y_of_c = solve(linear.transpose_times(b)), solve(c)
        origin, cost = b - linear.times(y_of_b), linear.times(y_of_c)
        primal = factor(origin, b, xp.exp(penalty / 2))
        dual = factor(cost, cost, xp.exp(-penalty / 2))
        shift = primal * y_of_b + dual * y_of_c
        return Embedding(linear, primal * origin, dual * cost, shift, primal, dual)

    def enter(self, start: Iterate) -> tuple[Float[Array, "... rows+1"], Array]:
        """The point w of an iterate, and a guess at its least-squares solution."""
        xp, linear, tau = namespace(self.cost), self.linear, start.tau[..., None]
        s, z = self.primal * linear.rows * start.s, self.dual * start.z / linear.rows
        kappa = -(self.cost * s + self.origin * z).sum(axis=-1, keepdims=True)
        w = xp.concatenate([s + z, xp.where(tau > 0, tau, xp.maximum(kappa, 0))], axis=-1)
        y = self.primal * start.y / linear.columns + tau * self.shift
        return w / _norm(w), y / _norm(w)

    def leave(self, y: Array, s: Array, z: Array, tau: Array) -> Iterate:
        """The iterate, given the least-squares solution y for s + z."""
        y = self.linear.columns * (y - tau[..., None] * self.shift) / self.primal
        return Iterate(
            y, s / (self.primal * self.linear.rows), self.linear.rows * z / self.dual, tau
        )


class Step(NamedTuple):
    """What one step computes. The last entry of each vector over the rows is for tau."""

    y: Float[Array, "... columns"]
    affine: Float[Array, "... rows+1"]
    reflected: Float[Array, "... rows+1"]
    conic: Float[Array, "... rows+1"]


@exact_products
def advance(
    sparsity: Sparsity, program: Program, metric: Metric, start: Iterate
) -> tuple[Metric, Iterate]:
    """One round."""
    embedding, last = _steps(
        sparsity.cones, metric.linear(sparsity, program.a), program, metric, start
    )
    if fusion.is_allowed():  # the valid bound needs z in the cone to the last digit
        z = sparsity.cones.project_dual(last.reflected[..., :-1])
    else:
        z = last.conic[..., :-1]
    return _conclude(sparsity, embedding, metric, last, z)


@fusible
def _conclude(
    sparsity: Sparsity, embedding: Embedding, metric: Metric, last: Step, z: Array
) -> tuple[Metric, Iterate]:
    linear, s, tau = embedding.linear, z - last.reflected[..., :-1], last.conic[..., -1]
    # z - affine lies along the range of A by the dual residual, and across it by the primal one.
    error = z - last.affine[..., :-1]
    correction = linear.solve(linear.transpose_times(error), 1e-2)
    dual = linear.times(correction)
    y = last.y + correction + (tau - last.affine[..., -1])[..., None] * embedding.shift
    return metric.adapted(sparsity, error - dual, dual, s, z), embedding.leave(y, s, z, tau)


@fusible
def _steps(
    cones: Cones, linear: LeastSquares, program: Program, metric: Metric, start: Iterate
) -> tuple[Embedding, Step]:
    """The last of `ROUND` steps."""
    tol = float(np.finfo(program.c.dtype).eps) ** 0.7
    embedding = Embedding.of(linear, program, metric.penalty, tol)
    xp, origin, cost = namespace(embedding.cost), embedding.origin, embedding.cost
    denominator = 1 + _dot(origin, origin) + _dot(cost, cost)
    total, difference = cost + origin, cost - origin
    positive_part = projection.by_sign if is_fused() else projection.positive_part

    def step(carry: tuple) -> tuple:
        count, w, fitted, anderson, last = carry
        # Solving for the change in y keeps the errors of the solve from adding up.
        remainder = w[..., :-1] - fitted
        y = last.y + linear.solve(linear.transpose_times(remainder), STEP_ACCURACY)
        fitted = linear.times(y)
        tau = (w[..., -1:] + _dot(total, w[..., :-1])) / denominator
        affine = xp.concatenate([w[..., :-1] - fitted + tau * difference, tau], axis=-1)
        reflected = 2 * affine - w
        z = cones.map_dual(reflected[..., :-1], positive_part)
        conic = xp.concatenate([z, xp.maximum(reflected[..., -1:], 0)], axis=-1)
        # The map is homogeneous, so acceleration would shrink w to the fixed point 0.
        image = w + RELAXATION * (conic - affine)
        following, anderson = anderson.step(w, image / _norm(image), count)
        return count + 1, following, fitted, anderson, Step(y, affine, reflected, conic)

    w, y = embedding.enter(start)
    first = np.int32(0), w, linear.times(y), Anderson.empty(w), Step(y, w, w, w)
    with jax.numpy_rank_promotion("allow"):  # over any batch axes
        return embedding, repeat(ROUND, step, first)[-1]


def _dot(a: Array, b: Array) -> Float[Array, "... 1"]:
    return namespace(a, b).vecdot(a, b)[..., None]


def _norm(vector: Array) -> Float[Array, "... 1"]:
    return namespace(vector).sqrt(_dot(vector, vector))
