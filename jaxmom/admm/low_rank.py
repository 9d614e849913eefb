"""An augmented Lagrangian on thin factors, for a large block whose solution has a small rank.

Each block of the slack is s = R R'. With P the projection onto the range of A, and any z that has
A' z = c, a round minimizes over R

    z @ s + penalty / 2 * |(I - P) (s - b)|^2

and adds the penalty times that residual to z. So y drops out, z stays on its affine set, and only
its cone is missing. A step costs two products with R, and no eigendecomposition. The columns of R
that the solution does not need go on looking for negative directions of z, and are renewed by a
few steps of the Lanczos method.

The rounds aim at z + margin * I, for a margin that costs a part of the tolerance. That puts them
inside the cone after finitely many, which Cholesky's method then proves.

References: Burer and Monteiro, "A nonlinear programming algorithm for solving semidefinite programs
via low-rank factorization", 2003. Wang and Hu, "Solving low-rank semidefinite programs via manifold
optimization", 2025.
"""

from __future__ import annotations

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.admm import thin
from jaxmom.admm.cones import Cones
from jaxmom.admm.face import direction
from jaxmom.admm.linear import LeastSquares
from jaxmom.admm.program import Iterate, Program, Sparsity
from jaxmom.admm.quasi_newton import Sample, descend
from jaxmom.arrays import Array, Record, cast, eigh, exact_products, namespace

STEPS = 20  # in a round; with 8 the multipliers drift, and more buy nothing
PENALTY = 20.0  # times |z| / trace(s) at first; spins like twice as much, and spheres half
DIAGONAL_WEIGHT = 1.3  # holds the trace, which otherwise swings for many rounds
EQUALITY_WEIGHT = 100.0  # so that the projection all but enforces them
DAMPING = 3.0  # of the preconditioner, in mean eigenvalues of z
MARGIN = 0.4  # the share of the tolerance that goes into it
LOOK_EVERY = 16  # rounds, each of which costs about a third of a valid bound
KEPT = 0.3  # of the old factor at a restart, which then still knows the rivals of the point


class Factors(Record):
    """Where the method stands.

    Attributes:
        x: The entries of all factors.
        z: The multipliers without the margin, in the weights of the linear step.
        guides: For each stack, about the lowest eigenvectors of z.
        residual: The relative distance of the slack from its affine set, in the last round.
        target, slack: The cost of the best known point, and how far below it a bound may be.
    """

    x: Float[Array, "... entries"]
    z: Float[Array, "... rows"]
    guides: tuple[Float[Array, "... count size guides"], ...]
    penalty: Float[Array, "..."]
    target: Float[Array, "..."]
    slack: Float[Array, "..."]
    residual: Float[Array, "..."]
    rounds: Int[Array, "..."]

    @staticmethod
    def start(sparsity: Sparsity, linear: LeastSquares, program: Program, s: Array) -> Factors:
        """Random factors, of about the size that the slack of some point has."""
        rng, parts = np.random.default_rng(0), thin.parts(sparsity.cones)
        lines = abs(sparsity.cones.diagonal(s)[sparsity.cones.zero :])
        z = linear.times(linear.solve(linear.columns * program.c, 0))
        x = [rng.normal(size=part.shape) * (lines.mean() / part.shape[2]) ** 0.5 for part in parts]
        guides = tuple(rng.normal(size=(*part.shape[:2], part.guides)) for part in parts)
        penalty = PENALTY * np.linalg.norm(z) / lines.sum()
        inf = np.float64(np.inf)
        return Factors(thin.flat(x), z, guides, penalty, inf, 0 * penalty, inf, np.int32(0))

    def at_point(self, sparsity: Sparsity, s: Float[np.ndarray, " rows"]) -> Factors:
        """A restart from the slack of a point, which saves the long drift between its rivals."""
        parts, factors = thin.parts(sparsity.cones), []
        for part, factor in zip(parts, thin.split(parts, self.x), strict=True):
            matrices = part.matrices(s / thin.packing(sparsity))
            v = direction(matrices)[..., None]
            factor = KEPT * thin.by_size(factor - v * (v.mT @ factor))
            factor[..., :1] = v * np.sqrt(abs(v.mT @ matrices @ v))
            factors.append(factor)
        return replace(self, x=thin.flat(factors))


def linear_step(sparsity: Sparsity, a: Float[np.ndarray, " nonzeros"]) -> LeastSquares:
    """Nothing is projected onto a cone, so the rows may have any weights."""
    (left, right), zero = sparsity.diagonals, sparsity.cones.zero
    weights, squares = np.where(left == right, DIAGONAL_WEIGHT, 1), sparsity.by_row.sum(a * a)
    weights[:zero] = EQUALITY_WEIGHT / np.sqrt(np.where(squares > 0, squares, 1)[:zero])
    return LeastSquares.of(sparsity, a, weights).by_woodbury(sparsity, a)


@exact_products
def advance(
    sparsity: Sparsity, linear: LeastSquares, program: Program, state: Factors, is_rough: bool
) -> tuple[Factors, Iterate, Bool[Array, ""]]:
    """One round, whose steps are in float32 if it is rough. Tells whether z is in the cone."""
    xp, cones, parts = namespace(state.x, program.c), sparsity.cones, thin.parts(sparsity.cones)
    packing = thin.packing(sparsity).astype(state.x.dtype)
    identity = sparsity.identity.astype(state.x.dtype)
    given = packing, linear.rows * program.b, state
    with jax.numpy_rank_promotion("allow"):
        if is_rough:
            end = cast(_minimize(cones, linear.single, *cast(given, np.float32)), state.x.dtype)
        else:
            end = _minimize(cones, linear, *given)
        (y, s, moved), trace = end.extra, end.x @ end.x
        # This makes room for the margin, and removes the round-off of the steps.
        margin = MARGIN * state.slack / trace
        image = linear.transpose_times(moved + margin * identity / linear.rows)
        z = moved + linear.times(linear.solve(linear.columns * program.c - image, 0))
        x, guides, least = _renew(parts, linear.rows / packing * z, end.x, state)

        multipliers, rounds = linear.rows * z + margin * identity, state.rounds + 1
        # A shift costs the bound at most its trace. Any that is affordable is worth one try.
        excess = -program.b @ multipliers - (state.target - 0.9 * state.slack)
        deficit, affordable = xp.maximum(-least - margin, 0), excess / identity.sum()
        tries = xp.where(rounds % LOOK_EVERY == 0, 20, deficit < affordable)
        first = xp.maximum(xp.maximum(1.25 * deficit, affordable), margin / 100 + 1e-15)
        shift = thin.shift_into_cone(parts, multipliers / packing, first, tries)
    multipliers += xp.where(shift < np.inf, shift, 0) * identity
    iterate = Iterate(linear.columns * y, s / linear.rows + program.b, multipliers, 1 + 0 * trace)

    primal = xp.linalg.norm(moved - state.z) / state.penalty / trace
    dual = xp.linalg.norm(end.gradient) / xp.sqrt(trace) / xp.linalg.norm(z)
    factor = xp.where(primal > 5 * dual, 1.5, xp.where(dual > 30 * primal, 1 / 1.5, 1.0))
    state = Factors(x, z, guides, factor * state.penalty, state.target, state.slack, primal, rounds)
    return state, iterate, shift < np.inf


def _minimize(
    cones: Cones, linear: LeastSquares, packing: Array, b: Array, state: Factors
) -> Sample:
    """The last sample of the Lagrangian. It keeps y, the weighted s - b, and the next z."""
    xp, parts, penalty = namespace(state.x, b), thin.parts(cones), state.penalty
    to_rows, to_entries = linear.rows * packing, 2 * linear.rows / packing

    def lagrangian(x: Array) -> Sample:
        pairs = list(zip(parts, thin.split(parts, x), strict=True))
        s = xp.concatenate([0 * b[: cones.zero], *(part.squares(r) for part, r in pairs)])
        s *= to_rows  # in place, since passes over memory are most of the time
        s -= b
        y = linear.solve(linear.transpose_times(s), 0)
        z = linear.times(y)
        z -= s
        z *= -penalty
        z += state.z
        entries = to_entries * z
        return Sample(x, thin.flat([part.operator(entries)(r) for part, r in pairs]), (y, s, z))

    damping, inverses = DAMPING * xp.linalg.norm(state.z) / cones.largest**0.5, []
    for factor in thin.split(parts, state.x):
        squares, turn = eigh(factor.mT @ factor)
        inverses.append(turn / (penalty * abs(squares) + damping)[:, None] @ turn.mT)

    def precondition(x: Array) -> Array:
        return thin.flat([r @ m for r, m in zip(thin.split(parts, x), inverses, strict=True)])

    return descend(lagrangian, precondition, state.x, STEPS)


def _renew(
    parts: list[thin.Part], entries: Array, x: Array, state: Factors
) -> tuple[Array, tuple[Array, ...], Array]:
    """The factors with the negative directions of z added, those, and the least eigenvalue."""
    xp, factors, guides, least = namespace(x), [], [], 0 * state.penalty
    for part, factor, old in zip(parts, thin.split(parts, x), state.guides, strict=True):
        values, vectors = thin.lowest(part.operator(entries), old)
        renewal = vectors * xp.sqrt(xp.maximum(-values, 0) / state.penalty)[:, None]
        kept = factor.shape[2] - part.guides
        factors.append(thin.by_size(factor) + xp.pad(renewal, ((0, 0), (0, 0), (kept, 0))))
        guides.append(vectors)
        least = xp.minimum(least, values.min())
    return thin.flat(factors), tuple(guides), least
