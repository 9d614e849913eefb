"""A relaxation with its numbers left open, and the step that fills them in."""

from __future__ import annotations

import functools

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.admm import Program
from jaxmom.arrays import Array, Record, Segments, fusible, gather, namespace
from jaxmom.relax.compiler import Layout, compile_moments
from jaxmom.relax.formulation import Recipe, Statement, constant_of
from jaxmom.relax.matrices import MatrixRows, congruent
from jaxmom.relax.scaling import Frame, Substitution
from jaxmom.relax.system import Box, System
from jaxmom.relax.table import ByKey, Numbers, Table


class Instance(Record):
    """A program, and what is needed to turn its dual into a bound on the problem behind it.

    The problem's objective is `offset + scale * (c @ y)`. The errors bound how far the program's
    coefficients and `offset` are from those of the problem as written.
    """

    program: Program
    errors: Program
    frame: Frame
    mass: Box  # of each measure
    scale: Float[Array, "..."]
    offset: Float[Array, "..."]
    offset_error: Float[Array, "..."]


class Template(Record):
    """The compiled relaxation of a system, for any coefficients and any box."""

    layout: Layout
    original: Table
    substitution: Substitution
    fractions: int = eqx.field(static=True)
    fraction_of_measure: Int[Array, " measures"]
    is_offset: Bool[Array, " terms"]
    bound_terms: Int[Array, " bound_terms"]
    left: Int[Array, " entries"]
    right: Int[Array, " entries"]
    sign: Float[Array, " entries"]
    by_term: Segments
    roundings: Float[Array, " entries"]  # that each goes through, from the system to the program
    shifted: Bool[Array, " n"]
    matrices: tuple[MatrixRows, ...] = eqx.field(static=True, default=())

    @staticmethod
    def of(statement: Statement) -> Template:
        return Template(
            compile_moments(statement.forms),
            statement.system.table,
            statement.substitution,
            statement.system.fractions,
            np.array(statement.fractions, np.int32),
            constant_of(statement.substitution.table, 0),
            statement.bound_terms,
            statement.left,
            statement.right,
            statement.sign,
            Segments.of(statement.term, len(statement.forms.measure)),
            np.bincount(statement.term)[statement.term] + 4.0 + bool(statement.system.matrices),
            np.array(statement.recipe.shifted, bool),
            statement.system.matrices,
        )

    @fusible
    def instance(
        self,
        numbers: Numbers,
        frame: Frame,
        enforced: Box,
        denominators: Box | None = None,
        anchor: Float[Array, "... n"] | None = None,
    ) -> Instance:
        """Fill in the numbers. Leading axes of the frame and the box make a batch.

        `denominators` has a proved positive range for each fraction's. Each measure is scaled
        to have mass 1 if the minimizer is `anchor`, which by default is the frame's center.
        """
        table, count = self.substitution.table, self.fractions
        scaled = self.substitution.with_errors(numbers, frame)
        xp, eps = namespace(scaled.values), float(np.finfo(scaled.values.dtype).eps)
        parts = scaled.values, scaled.errors
        offset, offset_error = (xp.where(self.is_offset, part, 0).sum(axis=-1) for part in parts)
        values, errors = (xp.where(self.is_offset, 0, part) for part in parts)
        sizes = self.original.evaluate(numbers.sizes, abs(frame.center) + frame.half)
        # A constraint that a small box all but cancels is not blown up to its round-off.
        squares = table.by_owner.sum(values**2)
        # The inner `where` keeps the derivative finite for a polynomial that is zero.
        norms = xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))
        divisors = xp.maximum(norms, eps**0.375 * sizes)
        divisors = xp.where(divisors > 0, divisors, 1)

        q = xp.ones_like(norms[..., :count])
        if denominators is None:
            denominators = Box(q, q)
        else:
            at = self.original.evaluate(numbers.values, frame.center if anchor is None else anchor)
            q = xp.maximum(at[..., count : 2 * count], denominators.lower)
        scale = xp.maximum(norms[..., :count], eps**0.75 * sizes[..., :count]) / q
        scale = xp.where(scale.max(axis=-1) > 0, scale.max(axis=-1), 1)
        divisors = congruent(divisors[..., 2 * count :], self.matrices)
        divisors = xp.concatenate([q * scale[..., None], q, divisors], axis=-1)

        divisors, bounds = gather(divisors, table.owner), self._bounds(frame, enforced)
        one = xp.ones_like(offset)[..., None]
        terms = xp.concatenate([values / divisors, bounds, one], axis=-1)
        # A bound's coefficients are at most 1.5, and each is a few roundings of numbers as large.
        errors = xp.concatenate([errors / divisors, 6 * eps + 0 * bounds, 0 * one], axis=-1)
        left, right = (Numbers(terms, errors).at(side) for side in (self.left, self.right))
        products = left.times(right, eps / 2 * self.roundings)
        masses = q / denominators.upper * (1 - 2 * eps), q / denominators.lower * (1 + 2 * eps)
        return Instance(
            self.layout.program(self.by_term.sum(self.sign * products.values)),
            self.layout.program(self.by_term.sum(products.errors)),
            frame,
            Box(*(gather(side, self.fraction_of_measure) for side in masses)),
            scale,
            offset,
            offset_error,
        )

    def _bounds(self, frame: Frame, box: Box) -> Array:
        """The coefficients of u - lower, upper - u and their product. No bound gives 1."""
        xp = namespace(frame.half, box.lower)
        # Without a shift the product has no linear term, so its bounds must be opposite.
        reach = xp.maximum(-box.lower, box.upper)
        centered = box.finite & ~self.shifted
        lower, upper = xp.where(centered, -reach, box.lower), xp.where(centered, reach, box.upper)
        sides = []
        for bound, sign in ((lower, 1), (upper, -1)):
            finite = xp.isfinite(bound) & (frame.half > 0)
            distance = xp.where(finite, -sign * frame.to_u(xp.where(finite, bound, 0)), 1)
            slope = xp.where(xp.isfinite(bound), sign, 0 * distance)
            norm = xp.sqrt(distance**2 + slope**2)
            sides += [distance / norm, slope / norm]
        a, b, c, d = sides
        terms = xp.stack([a, b, c, d, 1.5 * a * c, 1.5 * (a * d + b * c), 1.5 * b * d], axis=-1)
        return gather(terms.reshape(*terms.shape[:-2], -1), self.bound_terms)


@functools.lru_cache(maxsize=16)
def _statement(system: ByKey, recipe: Recipe) -> Statement:
    return Statement(system.item, recipe)


@functools.lru_cache(maxsize=8)
def compiled(statement: Statement) -> Template:
    return Template.of(statement)


def state(system: System, recipe: Recipe) -> Statement:
    """The statement of a relaxation. Problems of the same shape share it, and its template."""
    return _statement(ByKey(system, system.structure()), recipe)
