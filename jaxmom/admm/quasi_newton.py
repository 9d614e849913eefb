"""Preconditioned L-BFGS steps, in NumPy or traced.

They use gradients alone. In float32 the changes of a function drown in its round-off long before
those of its gradient do.

Reference: Nocedal and Wright, "Numerical Optimization", 2006, section 7.2.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmom.arrays import Array, namespace, repeat, repeat_while

MEMORY = 5
FIRST_STEP = 0.1  # in the preconditioner's units


class Sample(NamedTuple):
    """A gradient at a point, and whatever else its caller wants to keep from there."""

    x: Float[Array, " n"]
    gradient: Float[Array, " n"]
    extra: Any


class Descent(NamedTuple):
    """The last sample, and the latest moves with their changes of the gradient."""

    here: Sample
    pairs: list[tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, ""]]]
    scale: Float[Array, ""]

    @staticmethod
    def at(here: Sample, memory: int = MEMORY, first_step: float = FIRST_STEP) -> Descent:
        still, zero = 0 * here.x, namespace(here.x).zeros((), here.x.dtype)
        return Descent(here, [(still, still, zero)] * memory, zero + first_step)


def descend(
    function: Callable[[Array], Sample],
    precondition: Callable[[Array], Array],
    start: Float[Array, " n"],
    steps: int,
) -> Sample:
    first = Descent.at(function(start))
    return repeat(steps, functools.partial(step, function, precondition), first).here


def step(
    function: Callable[[Array], Sample], precondition: Callable[[Array], Array], state: Descent
) -> Descent:
    xp, (here, pairs, scale) = namespace(state.here.x), state
    direction, weights = -here.gradient, []
    for move, change, inverse in pairs:
        weights.append(inverse * (move @ direction))
        direction -= weights[-1] * change
    direction = scale * precondition(direction)
    for (move, change, inverse), weight in zip(pairs[::-1], weights[::-1], strict=True):
        direction += (weight - inverse * (change @ direction)) * move

    there = _along(function, here, direction)
    move, change = there.x - here.x, there.gradient - here.gradient
    curvature = move @ change
    is_convex = curvature > 0  # any other pair has no weight
    inverse = is_convex / xp.where(is_convex, curvature, 1)
    scale = xp.where(is_convex, curvature / (change @ precondition(change)), scale)
    return Descent(there, [(move, change, inverse), *pairs[:-1]], scale)


def _along(function: Callable[[Array], Sample], here: Sample, direction: Array) -> Sample:
    """The whole step, or else shorter ones, until the trapezoid rule says that the value falls."""
    xp, slope = namespace(direction), here.gradient @ direction

    def rises(carry: tuple[Array, Array, Sample]) -> Array:
        last, length, _ = carry
        return ~(last < -0.98 * slope) & (length > 1e-4)

    def shorten(carry: tuple[Array, Array, Sample]) -> tuple[Array, Array, Sample]:
        there = function(here.x + carry[1] * direction)
        last = there.gradient @ direction
        return last, carry[1] * xp.fmin(xp.fmax(slope / (slope - last), 0.1), 0.5), there

    zero = xp.zeros((), direction.dtype)
    return repeat_while(rises, shorten, (zero + np.inf, zero + 1, here))[2]
