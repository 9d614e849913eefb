"""Where the interior-point method stands, and the Nesterov-Todd scaling there.

Slacks and multipliers are kept as factors, which keeps their small eigenvalues accurate. The
nonnegative rows count as the first stack, of blocks of size 1.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.admm.cones import Cones
from jaxmom.admm.program import Iterate, Sparsity
from jaxmom.arrays import (
    Array,
    Record,
    cholesky,
    eigvalsh,
    inverse_root,
    namespace,
    repeat,
    repeat_while,
    select,
    unstack,
)

# What a warm start adds to the diagonals of S and of Z, to be clear of the boundary. The moments
# and the cost are of size 1. Ten times as much or as little takes one more step.
WARM_SHIFTS = 0.03, 0.01
SQUARINGS = 5  # for a Chebyshev polynomial of degree 32, which finds a step's length to 1%


class Factors(NamedTuple):
    """A stack of slacks S = P P' and multipliers Z = Q Q'."""

    roots: Float[Array, "... 2 count size size"]  # P and Q
    cross: Float[Array, "... count size size"]  # Q' P
    similar: Float[Array, "... count size size"]  # to S Z, and symmetric

    @staticmethod
    def of(roots: Array) -> Factors:
        p, q = unstack(roots, axis=-4)
        return Factors(roots, cross := chained(q.mT, p), chained(cross.mT, cross))

    def scaling(self, squares: Array, vectors: Array) -> Scaling:
        """Given the eigenpairs of `similar`."""
        xp, least = namespace(squares), 4 * float(np.finfo(squares.dtype).eps)
        squares = xp.maximum(squares, least * squares[..., -1:])
        spectrum = xp.sqrt(squares)
        others = chained(self.cross, vectors) / spectrum[..., None, :]
        turned = chained(self.roots, xp.stack([vectors, others], axis=-4))
        bases = turned * inverse_root(spectrum)[..., None, :, None, :]
        return Scaling(bases, spectrum, (w := bases[..., 1, :, :, :].mT), w.mT)


class Scaling(NamedTuple):
    """S = R L R' and Z = W' L W, with W R = I and L diagonal."""

    bases: Float[Array, "... 2 count size size"]  # R and W'
    spectrum: Float[Array, "... count size"]
    w: Float[Array, "... count size size"]
    w_transposed: Float[Array, "... count size size"]  # XLA would copy it anew for each product

    def divide(self, matrices: Array) -> Array:
        """The X with (L X + X L) / 2 equal to the symmetric part of the matrices."""
        return (matrices + matrices.mT) / (self.spectrum[..., None] + self.spectrum[..., None, :])

    def shortfall(self, directions: Float[Array, "... 2 count n n"]) -> Float[Array, "... 1"]:
        """The inverse of the longest step from L that stays in the cone."""
        root = inverse_root(self.spectrum[..., None, :, :])
        relative = directions * (root[..., None] * root[..., None, :])
        is_exact = namespace(relative) is np or relative.shape[-1] == 1
        least = eigvalsh(relative) if is_exact else _below_spectrum(relative)
        return -least.min(axis=(-3, -2, -1), initial=0)[..., None]


class Path(Record):
    roots: tuple[Float[Array, "... 2 count size size"], ...]  # P and Q, for each stack
    y: Float[Array, "... columns"]
    free: Float[Array, "... zero"]  # the multipliers of the equalities
    tau: Float[Array, "... 1"]
    kappa: Float[Array, "... 1"]
    least: Float[Array, "... 3"]  # distance so far from a solution, and from each certificate
    idle: Int[Array, "..."]  # steps since one of those fell

    @staticmethod
    def start(sparsity: Sparsity, batch: tuple[int, ...], dtype: Any = float) -> Path:
        """The middle of the cone."""
        cones, one = sparsity.cones, np.ones((*batch, 1), dtype)
        shapes = [(cones.nonnegative, 1), *((stack.count, stack.size) for stack in cones.stacks)]
        roots = tuple(as_diagonal(np.ones((*batch, 2, *shape), dtype)) for shape in shapes)
        y, free = (np.zeros((*batch, size), dtype) for size in (sparsity.columns, cones.zero))
        least = np.full((*batch, 3), np.inf, dtype)
        return Path(roots, y, free, one, one, least, np.zeros(batch, np.int32))

    @property
    def degree(self) -> int:
        return 1 + sum(math.prod(roots.shape[-3:-1]) for roots in self.roots)

    def point(self, cones: Cones) -> tuple[Array, Array]:
        """s and z."""
        xp, blocks = namespace(self.y), [chained(roots, roots.mT) for roots in self.roots]
        both = join(cones, xp.stack([0 * self.free, self.free], axis=-2), blocks)
        return both[..., 0, :], both[..., 1, :]


class Position(NamedTuple):
    """A path, and the products of its roots that a step begins with."""

    path: Path
    stacks: list[Factors]
    point: tuple[Array, Array]
    gap: Float[Array, "... 1"]  # the sum of the products of slacks and multipliers

    @staticmethod
    def of(cones: Cones, path: Path) -> Position:
        stacks = list(map(Factors.of, path.roots))
        gap = sum((k.cross**2).sum(axis=(-3, -2, -1))[..., None] for k in stacks)
        return Position(path, stacks, path.point(cones), gap + path.tau * path.kappa)


class Trial(NamedTuple):
    """A point whose blocks are B (M + shift I) B', and which may be outside the cone.

    A step and a warm start both lead to one, so they share the code that factors it.
    """

    path: Path  # with each B in place of the roots
    middles: list[Float[Array, "... 2 count size size"]]
    shift: Float[Array, "2 1 1 1"]  # unless it is 0, it is raised where it is too small

    @staticmethod
    def first(
        sparsity: Sparsity, path: Path, rough: Iterate, shifts: tuple, may_warm: Array
    ) -> Trial:
        """For one program: beside a rough solution, or else where the path stands.

        If it `may_warm`, that must be the middle of the cone.
        """
        xp, cones = namespace(rough.z), sparsity.cones
        in_cone, shift = xp.arange(cones.rows) >= cones.zero, np.array(shifts, rough.z.dtype)
        identity = sparsity.identity.astype(rough.z.dtype)
        products = (rough.s + shift[0] * identity) * (rough.z + shift[1] * identity)
        kappa = xp.where(in_cone, products, 0).sum(keepdims=True) / (path.degree - 1)
        warm = replace(path, y=rough.y, free=rough.z[: cones.zero])
        warm = replace(warm, kappa=xp.maximum(kappa, shift.prod()))
        path, both, shift = select(
            may_warm & (kappa[0] < 1) & (rough.z != 0).any(),
            (warm, xp.stack([rough.s, rough.z]), shift),
            (path, xp.stack([identity, identity]), 0 * shift),
        )
        return Trial(path, split(cones, both), shift[:, None, None, None])

    def reached(self, last: Path) -> tuple[Path, Bool[Array, "..."]]:
        """Its path and True, or the `last` one if it is not inside the cone."""
        lowers = [_shifted_roots(middles, self.shift) for middles in self.middles]
        path = replace(self.path, roots=tuple(map(chained, self.path.roots, lowers)))
        corners = sum(lower[..., -1, -1].sum(axis=(-2, -1)) for lower in lowers)
        ends = (path.tau * path.kappa)[..., 0] + path.y.sum(axis=-1)
        is_inside = namespace(path.y).isfinite(corners + ends)
        return select(is_inside, path, last), is_inside


def _shifted_roots(matrices: Array, shift: Array) -> Array:
    xp = namespace(matrices)
    identity = xp.eye(matrices.shape[-1], dtype=matrices.dtype)
    if matrices.shape[-1] == 1:
        return xp.sqrt(xp.maximum(matrices, 0) + shift)

    def attempt(carry: tuple) -> tuple:
        roots = cholesky(matrices + carry[0] * identity)
        has_failed = xp.isnan(roots[..., -1:, -1:])
        shift = xp.where(has_failed, 3 * carry[0], carry[0])
        return shift, roots, (has_failed & (shift > 0) & (shift < 1)).any()

    first = shift + xp.zeros_like(matrices[..., :1, :1]), xp.zeros_like(matrices), True
    return repeat_while(lambda carry: carry[2], attempt, first)[1]


def _below_spectrum(matrices: Float[Array, "... n n"]) -> Float[Array, "... 1"]:
    """A lower bound on the eigenvalues, which is sharp where it is below -1, by products alone.

    With all the others mapped into [-1, 1], the least one shows in a Chebyshev polynomial's norm.
    """
    xp, near = namespace(matrices), 0.98
    diagonal, sizes = xp.diagonal(matrices, axis1=-2, axis2=-1), abs(matrices).sum(axis=-1)
    top = xp.maximum(sizes + diagonal - abs(diagonal), sizes / 2).max(axis=-1, keepdims=True)
    middle, radius = (top - near) / 2, (top + near) / 2
    identity = xp.eye(matrices.shape[-1], dtype=matrices.dtype)
    first = (middle[..., None] * identity - matrices) / radius[..., None]
    last = repeat(SQUARINGS, lambda t: 2 * chained(t, t) - identity, first)
    norm = xp.maximum(abs(last).sum(axis=-1).max(axis=-1, keepdims=True), 1)
    for _ in range(SQUARINGS):  # each undoes one
        norm = xp.sqrt((norm + 1) / 2)
    return middle - radius * norm


def split(cones: Cones, vector: Array) -> list[Array]:
    """The nonnegative rows as blocks of size 1, and then each stack."""
    scalars = vector[..., cones.zero : cones.linear, None, None]
    return [scalars, *(stack.matrices(vector) for stack in cones.stacks)]


def join(cones: Cones, zero: Array, matrices: list[Array]) -> Array:
    pairs = zip(cones.stacks, matrices[1:], strict=True)
    blocks = [stack.pack(m).reshape(*zero.shape[:-1], -1) for stack, m in pairs]
    return namespace(zero, *matrices).concatenate([zero, matrices[0][..., 0, 0], *blocks], axis=-1)


def chained(first: Array, *others: Array) -> Array:
    for other in others:
        first = first * other if first.shape[-1] == 1 else first @ other
    return first


def as_diagonal(entries: Array) -> Array:
    return entries[..., None] * namespace(entries).eye(entries.shape[-1], dtype=entries.dtype)
