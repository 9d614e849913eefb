"""From moments to one local minimizer, in fixed shapes for the device.

Several points are drawn from the first two moments. Adam takes each into its basin, and Newton's
method finishes the best. So where minimizers tie, the result is one of them and not their mean.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Bool, Float, Int

from jaxmom.admm.linear import eliminate
from jaxmom.arrays import Array, Record, add_rows, eigh, gather, is_fused, take
from jaxmom.extract.terrain import Slopes, Terrain
from jaxmom.relax import monomials as mono
from jaxmom.relax.compiler import Layout

SAMPLES = 8
DRAWS = 16  # sets of samples, which the rounds of a solve take in turn
FIRST_STRIDE = 0.3  # the length of Adam's first step, in a box of half-width 1
PENALTY = 20.0  # on squared violations during the descent
NEWTON_STEPS = 16
REACH = 0.4  # the longest Newton step
MAX_ELIMINATED = 48  # variables; beyond, LAPACK is faster than elimination in array operations


class Sampler(Record):
    """Where the moments up to degree 2 stand, and fixed random directions."""

    columns: Int[Array, "n+1 n+1"]  # -1 for a moment that the relaxation lacks
    masses: Int[Array, "n+1 n+1"]  # the column of the mass of the same measure
    directions: Float[Array, "draws samples n"]

    @staticmethod
    def of(layout: Layout, n: int) -> Sampler:
        low = np.flatnonzero(mono.degrees(layout.monomials) <= 2)[::-1]
        i, j = 1 + np.pad(layout.monomials[low], ((0, 0), (0, 1)), constant_values=-1)[:, :2].T
        columns = np.full((n + 1, n + 1), -1)
        columns[np.maximum(i, j), np.minimum(i, j)] = low
        columns = np.maximum(columns, columns.T)
        masses = np.flatnonzero(mono.degrees(layout.monomials) == 0)[layout.measure[columns]]
        half = np.random.default_rng(0).normal(size=(DRAWS, SAMPLES // 2, 1, n))
        return Sampler(columns, masses, (half * [[1], [-1]]).reshape(DRAWS, SAMPLES, n))

    def __call__(self, y: Float[Array, " columns"], draw: Array) -> Float[Array, "samples n"]:
        """Points on the ellipsoid of the covariance, which passes through two atoms that tie.

        Half of them use a wider one, to find basins that the moments have not reached yet.
        """
        moments = jnp.nan_to_num(take(y, self.columns) / gather(y, self.masses))
        mean, identity = moments[0, 1:], jnp.eye(len(moments) - 1, dtype=y.dtype)
        # The square of a spin is not among the moments, because it is 1.
        second = jnp.where(self.columns[1:, 1:] < 0, identity, moments[1:, 1:])
        known = (self.columns[1:, 1:] >= 0) | (identity > 0)
        covariance = jnp.where(known, second - jnp.outer(mean, mean), 0)

        directions = jnp.asarray(self.directions)[draw % DRAWS]
        is_wide = (jnp.arange(SAMPLES) >= SAMPLES // 2)[:, None]
        images = directions @ covariance + jnp.where(is_wide, 0.5 * directions, 0)
        squares = abs(images * directions).sum(axis=-1, keepdims=True)
        return mean[None] + images / jnp.sqrt(squares + 1e-2 * abs(images).max() + 1e-12)


def descend(terrain: Terrain, starts: Float[Array, "samples n"]) -> Float[Array, " n"]:
    """The best of the points that a few steps of Adam on a penalty reach from the starts.

    Adam's steps have a set length whatever the slope, which suits an objective of unknown
    curvature in a box of known size.
    """
    n = starts.shape[-1]
    steps, stride = min(max(n + 3, 6), 30), FIRST_STRIDE / n**0.5
    schedule = optax.linear_schedule(stride, stride / 10, steps - 1)
    adam = optax.adam(schedule, b1=0.3, b2=0.8, eps=1e-6)

    def violations(slopes: Slopes) -> Array:
        return jnp.where(terrain.calculus.is_equality, slopes.slacks, jnp.minimum(slopes.slacks, 0))

    def step(_: Array, carry: tuple) -> tuple:
        u, state, best, least = carry
        slopes = terrain.slopes(u)
        pull = PENALTY * violations(slopes)
        # The Lagrangian with these multipliers is what the objective will be once feasible.
        merit = slopes.objective + (pull * pull).sum() / PENALTY
        gradient = slopes.gradient + add_rows(pull[:, None] * slopes.normals)
        with jax.numpy_dtype_promotion("standard"):  # Optax raises a float to an integer power
            updates, state = adam.update(gradient, state)
        following = terrain.box.clip(u + updates.astype(u.dtype))
        return following, state, jnp.where(merit < least, u, best), jnp.fmin(merit, least)

    def run(u: Array) -> tuple[Array, Array]:
        start = u, adam.init(u), u, jnp.full((), jnp.inf, u.dtype)
        return jax.lax.fori_loop(0, steps + 1, step, start)[2:]

    points, merits = jax.vmap(run)(jax.vmap(terrain.box.clip)(starts))
    return points[merits.argmin()]


def refine(terrain: Terrain, u: Float[Array, " n"]) -> tuple[Array, Float[Array, " slacks"]]:
    """A nearby point that meets the KKT conditions, and its multipliers.

    These are steps of stabilized SQP (Wright, 1998), which tolerates dependent constraints, with
    the active set guessed afresh at each. Discrete variables stay as they are.
    """
    calculus, eps = terrain.calculus, float(jnp.finfo(u.dtype).eps)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, multipliers, count, _ = carry
        _, gradient, slacks, normals = restricted(terrain, terrain.slopes(u))
        # Aiming a little inside keeps round-off from making the point infeasible.
        slacks = jnp.where(calculus.is_equality, slacks, slacks - 2 * eps)
        guess = (normals * gradient[None]).sum(-1) / ((normals * normals).sum(-1) + 1e-3)
        multipliers = jnp.where(count == 0, guess, multipliers)
        active = calculus.is_equality | (multipliers > slacks)
        multipliers = jnp.where(active, multipliers, 0)

        stiffness = jnp.minimum(100 * 30**count, eps**-0.45)
        matrix = stiffened(
            terrain, u, multipliers, jnp.where(active[:, None], normals, 0), stiffness
        )
        residual = gradient - add_rows(multipliers[:, None] * normals)
        pull = jnp.where(active, stiffness * slacks, 0)
        # Damping that vanishes with the residual keeps a flat valley from being followed for ever.
        matrix += 0.1 * jnp.linalg.norm(residual) * jnp.eye(len(u), dtype=u.dtype)
        move = -_solve_downhill(matrix, residual + add_rows(pull[:, None] * normals))
        change = pull + jnp.where(active, stiffness * (normals * move[None]).sum(axis=-1), 0)
        length = jnp.linalg.norm(move)
        share = jnp.minimum(1, REACH / length)
        # In float32 the springs are soft, so a step can be short while a constraint is violated.
        going = (length > eps**0.5) | (abs(pull).max() > stiffness * max(16 * eps, 1e-8))
        return u + share * move, multipliers - share * change, count + 1, going

    def unfinished(carry: tuple[Array, ...]) -> Array:
        count, going = carry[2:]
        return (count < 3) | (going & (count < NEWTON_STEPS))

    start = u, jnp.zeros(len(calculus.is_equality), u.dtype), jnp.zeros((), u.dtype), True
    return jax.lax.while_loop(unfinished, step, start)[:2]


def restricted(terrain: Terrain, slopes: Slopes) -> Slopes:
    """The slopes with respect to the real variables alone."""
    is_real = terrain.calculus.is_real
    normals = jnp.where(is_real[None], slopes.normals, 0)
    return slopes._replace(gradient=jnp.where(is_real, slopes.gradient, 0), normals=normals)


def stiffened(
    terrain: Terrain, u: Array, multipliers: Array, normals: Array, stiffness: Array
) -> Float[Array, "n n"]:
    """The Hessian of the Lagrangian, with a stiff spring along each of the normals."""
    real: Bool[Array, " n"] = terrain.calculus.is_real
    springs = stiffness * (normals.T @ normals)
    matrix = terrain.hessian(u, multipliers) + springs
    return jnp.where(real[:, None] & real[None, :], matrix, jnp.eye(len(u), dtype=u.dtype))


def _solve_downhill(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve a symmetric system with its curvature made positive, so that no saddle attracts."""
    n, least = len(right), float(jnp.finfo(right.dtype).eps) ** 0.6
    if n <= MAX_ELIMINATED or is_fused():
        return eliminate(matrix, right, least)
    values, vectors = eigh(matrix)
    return vectors @ (right @ vectors / jnp.maximum(abs(values), least))
