"""A bound that is valid however inexact the dual is.

Any z in the dual cone gives, for the moments y of every feasible point,

    c @ y  >=  -b @ z  +  sum over measures of  mass * w' G w,

where w lists the basis monomials at the point, and G is the moment matrix's part of z plus the
residual c - A' z spread over its entries. So it remains to bound w' G w from below. There are two
ways, and the better one counts:

- The moment matrix's part is semidefinite, and each monomial of the residual is bounded on the
  box. This loses the size of the residual.
- Minimize over all w with w[0] = 1 and no more length than the box allows, which is a
  trust-region problem. Where the rest of G is definite this loses only the square of the
  residual, needs no box at all, and confines every better point to an ellipsoid.

Round-off, in the data and here, is taken off the diagonal of G first.
"""

from __future__ import annotations

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmom.arrays import (
    Array,
    Record,
    eigh,
    exact_products,
    fusible,
    gather,
    monomial_values,
    namespace,
    take,
)
from jaxmom.relax.compiler import Layout, MomentMatrices
from jaxmom.relax.system import Box
from jaxmom.relax.template import Instance

MAX_MOMENT = 1e6  # larger ones mean that the solution is escaping to infinity


class Ellipsoids(Record):
    """Where w' G w is within `slack` of its bound, `abs(w - center) <= sqrt(slack * spread)`."""

    center: Float[Array, "... count size-1"]
    spread: Float[Array, "... count size-1"]


class DualBound(Record):
    """`value` is a bound in the problem's units, -inf if there is none, and +inf if infeasible."""

    value: Float[Array, "..."]
    shares: Float[Array, "... measures"]  # what each measure's w' G w adds, in the program's units
    definite: Float[Array, "... measures"]  # how much less the trust-region bound alone adds
    ellipsoids: tuple[Ellipsoids, ...]


class _Remainder(NamedTuple):
    """Each measure's w' G w."""

    by_size: Float[Array, "... measures"]  # a bound on it by the first way
    stray: Float[Array, "... measures"]  # what the moments outside G may lose
    reach: Float[Array, "... columns"]  # of each monomial on the box
    grams: list[tuple[Array, Array]]  # for each group, G less its margin for round-off, and that


@exact_products
def valid_bound(layout: Layout, instance: Instance, z: Float[Array, "... rows"]) -> DualBound:
    with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):  # over any batch axes
        remainder = _remainder(layout, instance, z)
        spectra = [
            eigh(gram[..., 1:, 1:]) if gram.shape[-1] > 1 else None for gram, _ in remainder.grams
        ]
        return _valid_bound(layout, instance, z, remainder, spectra)


def estimated_bound(
    layout: Layout, instance: Instance, y: Float[Array, "... columns"], z: Float[Array, "... rows"]
) -> Float[Array, "..."]:
    """The objective less what the dual residual is worth at the moments. It proves nothing."""
    xp, program = namespace(y), instance.program
    residual = program.c - layout.sparsity.transpose_times(program.a, z)
    loss = (abs(residual) * xp.maximum(abs(y), 1)).sum(-1)
    least = xp.minimum((program.c * y).sum(-1), -(program.b * z).sum(-1)) - 2 * loss
    return xp.where(abs(y).max(-1) <= MAX_MOMENT, instance.offset + instance.scale * least, -np.inf)


def proves_infeasible(layout: Layout, instance: Instance, z: Array) -> Bool[Array, "..."]:
    """Whether z gives a positive bound on the objective 0."""
    xp = namespace(z)
    zero = xp.zeros_like(instance.offset)
    bare = eqx.tree_at(
        lambda i: (i.program.c, i.c_error, i.offset, i.offset_error),
        instance,
        (xp.zeros_like(instance.program.c), xp.zeros_like(instance.c_error), zero, zero),
    )
    largest = abs(z).max(axis=-1, keepdims=True)
    return valid_bound(layout, bare, z / xp.where(largest > 0, largest, 1)).value > 0


@fusible
def _remainder(layout: Layout, instance: Instance, z: Array) -> _Remainder:
    xp, program, sparsity = namespace(z, instance.scale), instance.program, layout.sparsity
    eps = float(np.finfo(z.dtype).eps)
    residual = program.c - sparsity.transpose_times(program.a, z)
    reach = monomial_values(instance.frame.radius, layout.monomials)

    # A block of z is semidefinite only up to errors of the size of sqrt(z[i, i] z[j, j]).
    left, right = (gather(z, side) for side in sparsity.diagonals)
    heft = sparsity.transpose_times(abs(program.a), xp.sqrt(abs(left)) * xp.sqrt(abs(right)))
    used = sparsity.transpose_times(abs(program.a), abs(z)) + abs(program.c)
    noise = eps / 2 * ((layout.addends + 2) * used + (sparsity.cones.largest + 4) * heft)
    noise += instance.a_error[..., None] * used
    noise = layout.by_measure.sum(noise) + instance.c_error

    is_mass = layout.monomials[:, 0] < 0
    loss = xp.where(is_mass, -residual, xp.where(residual == 0, 0, abs(residual) * reach))
    by_size = -layout.by_measure.sum(loss) - noise * layout.by_measure.max(reach)
    # A moment outside the moment matrix has no entry of G to go to.
    outside = layout.repeats == 0
    stray = layout.by_measure.sum(xp.where(outside, xp.maximum(loss, 0), 0))
    spread = residual / xp.maximum(layout.repeats, 1)
    grams = [_gram(group, z, spread, noise) for group in layout.matrices]
    return _Remainder(by_size, stray, reach, grams)


@fusible
def _valid_bound(
    layout: Layout, instance: Instance, z: Array, remainder: _Remainder, spectra: list
) -> DualBound:
    xp, (by_size, stray, reach, grams) = namespace(z, instance.scale), remainder
    groups = zip(layout.matrices, grams, spectra, strict=True)
    minima, ellipsoids = zip(
        *(_minimum(group, *gram, spectrum, reach) for group, gram, spectrum in groups), strict=True
    )
    by_region = gather(xp.concatenate(minima, axis=-1), layout.matrix_of_measure) - stray

    def weighed(least: Array) -> Array:
        least = xp.where(xp.isnan(least), -np.inf, least)
        return least * xp.where(least < 0, instance.mass.high, instance.mass.low)

    shares = xp.maximum(weighed(by_size), weighed(by_region))
    addends = xp.concatenate([-instance.program.b * z, shares], axis=-1)
    eps, count = float(np.finfo(z.dtype).eps), xp.count_nonzero(addends, axis=-1).astype(z.dtype)
    total = addends.sum(axis=-1) - eps * (count + 2) * abs(addends).sum(axis=-1)
    value = instance.offset - instance.offset_error + instance.scale * total
    value = xp.where(xp.isnan(value), -np.inf, value)
    return DualBound(value, shares, shares - weighed(by_region), ellipsoids)


def _gram(group: MomentMatrices, z: Array, spread: Array, noise: Array) -> tuple[Array, Array]:
    xp, size = namespace(z, spread), group.columns.shape[-1]
    limits, identity = np.finfo(z.dtype), xp.eye(size, dtype=z.dtype)
    gram = take(z, group.rows) * (0.5**0.5 + (1 - 0.5**0.5) * identity) + take(
        spread, group.columns
    )
    norm = xp.sqrt((gram**2).sum(axis=(-2, -1)))
    margin = gather(noise, group.measures) + 2 * size * float(limits.eps) * norm
    squares = xp.diagonal(group.columns, axis1=-2, axis2=-1)
    gram += (
        identity * (xp.where(squares < 0, 1 + norm[..., None], 0) - margin[..., None])[..., None]
    )
    return gram, margin


def _minimum(
    group: MomentMatrices, gram: Array, margin: Array, spectrum: tuple | None, reach: Array
) -> tuple[Array, Ellipsoids]:
    """A lower bound on w' G w for each measure of a group, by the trust-region dual."""
    if spectrum is None:
        return gram[..., 0, 0], Ellipsoids(gram[..., 0, 1:], gram[..., 0, 1:])

    xp, size, limits = namespace(gram), gram.shape[-1], np.finfo(gram.dtype)
    squares, (values, vectors) = xp.diagonal(group.columns, axis1=-2, axis2=-1), spectrum
    room = take(reach, squares[:, 1:]).sum(axis=-1, keepdims=True) + float(limits.tiny)
    pull = (gram[..., :1, 1:] @ vectors)[..., 0, :]
    # Any shift >= 0 that makes the values positive gives a bound. The best one puts the
    # minimizer on the sphere; Newton's method climbs to it from below (Moré and Sorensen).
    floor = abs(pull) / xp.sqrt(room) + margin[..., None] + float(limits.tiny) ** 0.25
    shift = xp.maximum((floor - values).max(axis=-1, keepdims=True), 0)
    for _ in range(3):
        squared = (pull / (values + shift)) ** 2
        length, slope = (
            s.sum(axis=-1, keepdims=True) for s in (squared, squared / (values + shift))
        )
        shift += xp.where(length > room, (xp.sqrt(length / room) - 1) * length / slope, 0)
    inverse = 1 / (values + shift)
    penalty = xp.where(shift > 0, shift * room, 0)[..., 0]
    least = gram[..., 0, 0] - (1 + size * float(limits.eps)) * (
        (pull**2 * inverse).sum(-1) + penalty
    )
    center = -(vectors @ (pull * inverse)[..., None])[..., 0]
    return least, Ellipsoids(center, (vectors**2 @ inverse[..., None])[..., 0])


def confine(layout: Layout, instance: Instance, bound: DualBound, cutoff: float) -> Box:
    """A box around every feasible point of the instance whose objective is at most `cutoff`."""
    frame = instance.frame
    lower, upper = np.full_like(frame.half, -np.inf), np.full_like(frame.half, np.inf)
    with np.errstate(all="ignore"):
        gap = ((cutoff - bound.value) / instance.scale)[..., None] + bound.definite
        slack = np.maximum(gap, 0) / instance.mass.low
        for group, ellipsoids in zip(layout.matrices, bound.ellipsoids, strict=True):
            basis = np.asarray(group.basis)[:, 1:]
            k, i = np.nonzero(np.count_nonzero(basis >= 0, axis=-1) == 1)
            center = ellipsoids.center[..., k, i]
            reach = np.sqrt(slack[..., group.measures[k]] * ellipsoids.spread[..., k, i])
            reach = 1.001 * reach + 1e-9 * (1 + abs(center))
            np.fmax.at(lower.T, basis[k, i, 0], (center - reach).T)
            np.fmin.at(upper.T, basis[k, i, 0], (center + reach).T)
        pad = 4 * np.finfo(float).eps * abs(frame.center)
        return Box(frame.to_x(lower) - pad, frame.to_x(upper) + pad)
