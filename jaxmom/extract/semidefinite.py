"""Local refinement under matrix inequalities, in fixed shapes for the host and the device.

Eigenvalues are not smooth where they meet, which is where a minimizer tends to lie. An augmented
Lagrangian only needs the projection onto the cone, and Newton's method converges on that.

Reference: Sun, Sun and Zhang, "The rate of convergence of the augmented Lagrangian method for
nonlinear semidefinite programming", 2008.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmom.arrays import Array, eigh, namespace, repeat_while
from jaxmom.extract.functions import Functions, Point
from jaxmom.extract.local_model import FAR, Slopes
from jaxmom.model import FEASIBILITY
from jaxmom.relax.matrices import MatrixRows, congruent, spliced

MAX_STEPS = 120
FIRST_PENALTY = 30.0  # for an objective and constraints of size 1
GROWTH = 5.0  # of the penalty, whenever the multipliers are updated
MARGIN = 16  # by which a point stays inside its inequalities, in units of eps
REACH = 0.5  # the longest step
LEAST_SHARE = 1e-4  # of a step; if that gains nothing, round-off has taken over


class Model(Protocol):
    def slopes(self, u: Array) -> Slopes: ...
    def hessian(self, u: Array, multipliers: Array) -> Array: ...


class Cone(NamedTuple):
    """Where the slacks must lie. In its coordinates each matrix has its entries for its rows."""

    is_equality: Bool[Array, " slacks"]
    matrices: tuple[MatrixRows, ...]

    def entries(self, slacks: Float[Array, "... slacks"]) -> Float[Array, "... slacks"]:
        return spliced(self.matrices, slacks, [block.matrix(slacks) for block in self.matrices])

    def identity(self, dtype: np.dtype) -> Float[Array, " slacks"]:
        """The middle of the cone."""
        ones = (~self.is_equality).astype(dtype)
        eyes = [namespace(ones).eye(block.size, dtype=dtype) for block in self.matrices]
        return spliced(self.matrices, ones, eyes)

    def factors(self, dual: Float[Array, " slacks"]) -> Float[Array, " slacks"]:
        """The multipliers of the rows, for a dual in these coordinates."""
        return spliced(self.matrices, dual, [b.multipliers(b.square(dual)) for b in self.matrices])

    def onto_dual(self, w: Float[Array, " slacks"]) -> tuple[Array, Callable[[Array], Array]]:
        """The projection onto the dual cone, and its derivative as a map of the last axis."""
        xp, is_kept = namespace(w), self.is_equality | (w > 0)
        spectra = [eigh(block.square(w)) for block in self.matrices]

        def derivative(change: Array) -> Array:
            turned = (
                v @ (_divided_differences(values) * (v.T @ block.square(change) @ v)) @ v.T
                for block, (values, v) in zip(self.matrices, spectra, strict=True)
            )
            return spliced(self.matrices, xp.where(is_kept, change, 0), list(turned))

        parts = [(v * xp.maximum(values, 0)[None]) @ v.T for values, v in spectra]
        return spliced(self.matrices, xp.where(is_kept, w, 0), parts), derivative


class _State(NamedTuple):
    u: Float[Array, " n"]
    dual: Float[Array, " slacks"]
    penalty: Float[Array, ""]
    miss: Float[Array, ""]  # the violation when the dual was last updated
    steps: Float[Array, ""]
    going: Bool[Array, ""]


def minimize(
    model: Model, cone: Cone, is_free: Bool[Array, " n"], u: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " slacks"]]:
    """A point that meets the KKT conditions, and its dual. All should be scaled to size 1."""
    xp, eps = namespace(u), float(np.finfo(u.dtype).eps)
    # Aiming a little inside keeps round-off from making the point infeasible.
    inside, enough_miss = MARGIN * eps * cone.identity(u.dtype), min(64 * eps, FEASIBILITY / 4)

    def merit(u: Array, dual: Array, penalty: Array) -> tuple[Array, Array]:
        slopes = model.slopes(u)
        pulls = cone.onto_dual(dual - penalty * cone.entries(slopes.slacks))[0]
        return slopes.objective + pulls @ pulls / (2 * penalty), pulls

    def step(state: _State) -> _State:
        u, dual, penalty = state[:3]
        shifted = dual + penalty * inside
        level, gradient, hessian = newton_system(model, cone, is_free, u, shifted, penalty)
        values, vectors = eigh(hessian)
        # Damping that vanishes with the gradient keeps a flat valley from being followed for ever.
        least = 0.1 * xp.linalg.norm(gradient) + eps * abs(values).max() + eps**2
        move = xp.where(is_free, -vectors @ (gradient @ vectors / (abs(values) + least)), 0)
        move *= REACH / xp.maximum(length := xp.linalg.norm(move), REACH)

        def tried(share: Array) -> tuple[Array, Array, Array]:
            return share, *merit(u + share * move, shifted, penalty)

        def is_too_long(trial: tuple[Array, Array, Array]) -> Array:
            enough = level + 1e-4 * trial[0] * (gradient @ move) + 8 * eps * (1 + abs(level))
            return ~(trial[1] <= enough) & (trial[0] > LEAST_SHARE)

        share, level, pulls = repeat_while(is_too_long, lambda t: tried(t[0] / 4), tried(zero + 1))
        miss, is_sound = abs(pulls - dual).max() / penalty, xp.isfinite(level)
        is_solved = (length < xp.maximum(0.1 * miss, eps**0.6)) | (share <= LEAST_SHARE)
        is_stuck = (penalty >= eps**-0.5) & (miss > 0.9 * state.miss)
        return _State(
            xp.where(is_sound, u + share * move, u),
            xp.where(is_solved, pulls, dual),
            xp.where(is_solved & (penalty < eps**-0.5), GROWTH * penalty, penalty),
            xp.where(is_solved, miss, state.miss),
            state.steps + 1,
            is_sound & ~(is_solved & (is_stuck | (miss < enough_miss))) & (state.steps < MAX_STEPS),
        )

    zero, dual = xp.zeros((), u.dtype), xp.zeros(len(cone.is_equality), u.dtype)
    start = _State(u, dual, zero + FIRST_PENALTY, zero + np.inf, zero, zero == 0)
    with jax.numpy_rank_promotion("allow"):
        return repeat_while(lambda state: state.going, step, start)[:2]


def newton_system(
    model: Model, cone: Cone, is_free: Array, u: Array, dual: Array, penalty: Array | float
) -> tuple[Float[Array, ""], Float[Array, " n"], Float[Array, "n n"]]:
    """The augmented Lagrangian, with its gradient and its Hessian by the free variables."""
    xp, slopes = namespace(u), model.slopes(u)
    normals = cone.entries(slopes.normals.T)
    pulls, derivative = cone.onto_dual(dual - penalty * cone.entries(slopes.slacks))
    hessian = model.hessian(u, cone.factors(pulls)) + penalty * derivative(normals) @ normals.T
    gradient = xp.where(is_free, slopes.gradient - normals @ pulls, 0)
    hessian = xp.where(is_free[:, None] & is_free, hessian, xp.eye(len(u), dtype=u.dtype))
    return slopes.objective + pulls @ pulls / (2 * penalty), gradient, hessian


def with_eigenvalues(slopes: Slopes, matrices: tuple[MatrixRows, ...]) -> Slopes:
    """In each row of a matrix, an eigenvalue and its gradient."""
    xp, slacks, normals = namespace(slopes.slacks), slopes.slacks, slopes.normals.T
    if not matrices:
        return slopes
    spectra, gradients = [], []
    with jax.numpy_rank_promotion("allow"):
        for block in matrices:
            values, v = eigh(block.matrix(slacks))
            spectra.append(xp.tile(values, block.size))
            gradients.append(xp.tile((v * (block.matrix(normals) @ v)).sum(axis=-2), block.size))
    normals = spliced(matrices, normals, gradients).T
    return slopes._replace(slacks=spliced(matrices, slacks, spectra), normals=normals)


def descend(functions: Functions, start: Point) -> Point:
    """`minimize` for the functions of a search."""
    system, x = functions.system, start
    cone = Cone(np.append(system.is_equality, np.zeros(2 * system.n, bool)), system.matrices)
    for _ in range(4):  # the scales are those of the start, so a long descent needs fresh ones
        model = _Around(functions, x)
        u = minimize(model, cone, functions.free, np.zeros(system.n))[0]
        x = functions.box.clip(x + model.unit * u)
        if not abs(u).max() > 1 and functions.objective_size(x) > 1e-3 * model.size:
            break
    return x


class _Around:
    """A model whose origin is a point, and whose functions change by about 1 over a unit."""

    def __init__(self, functions: Functions, x: Point) -> None:
        self.functions, self.x, self.size = functions, x, functions.objective_size(x)
        self.unit, rows = functions.units_at(x), functions.system.constraints
        self.scale, norms = functions.scales_at(x)
        self.norms = congruent(norms[rows], functions.system.matrices)

    def slopes(self, u: Point) -> Slopes:
        functions, x, identity = self.functions, self.x + self.unit * u, np.eye(len(u))
        system, values, jacobian = functions.system, functions.values(x), functions.jacobian(x)
        rooms = np.append(x - functions.box.lower, functions.box.upper - x) / np.tile(self.unit, 2)
        normals = _dense(jacobian[system.constraints]) * self.unit / self.norms[:, None]
        return Slopes(
            system.objective(values) / self.scale,
            functions.gradient(values, jacobian) * self.unit / self.scale,
            np.append(values[system.constraints] / self.norms, np.minimum(rooms, FAR)),
            np.vstack([normals, identity, -identity]),
        )

    def hessian(self, u: Point, multipliers: np.ndarray) -> np.ndarray:
        functions, x = self.functions, self.x + self.unit * u
        pulls = self.scale * multipliers[: len(self.norms)] / self.norms
        hessian = functions.hessian(x, functions.values(x), functions.jacobian(x), pulls)
        return _dense(hessian) * np.outer(self.unit, self.unit) / self.scale


def _divided_differences(values: Float[Array, " size"]) -> Float[Array, "size size"]:
    """Those of max(x, 0), in a form that needs no care where eigenvalues are equal."""
    xp, kept, sizes = namespace(values), namespace(values).maximum(values, 0), abs(values)
    total = sizes[:, None] + sizes[None]
    return (kept[:, None] + kept[None]) / xp.where(total > 0, total, 1)


def _dense(matrix: Array) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
