"""A relaxation with its numbers left open, and the step that fills them in."""

from __future__ import annotations

import functools

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.admm import Program
from jaxmom.arrays import Array, Record, Segments, fusible, gather, namespace, take
from jaxmom.relax.compiler import Layout, compile_moments
from jaxmom.relax.formulation import Recipe, Statement, constant_of
from jaxmom.relax.intervals import Interval
from jaxmom.relax.scaling import Frame, Substitution
from jaxmom.relax.system import Box, System
from jaxmom.relax.table import ByKey, Numbers, Table


class Instance(Record):
    """A program, and what is needed to turn its dual into a bound on the problem behind it.

    The problem's objective is `offset + scale * (c @ y)`. The errors are relative round-off in
    the program's coefficients, and absolute round-off in `offset`.
    """

    program: Program
    frame: Frame
    mass: Interval  # of each measure
    scale: Float[Array, "..."]
    offset: Float[Array, "..."]
    a_error: Float[Array, "..."]
    c_error: Float[Array, "... measures"]
    offset_error: Float[Array, "..."]


class Template(Record):
    """The compiled relaxation of a system, for any coefficients and any box."""

    layout: Layout
    original: Table
    substitution: Substitution
    fractions: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    fraction_of_measure: Int[Array, " measures"]
    is_offset: Bool[Array, " terms"]
    bound_terms: Int[Array, " bound_terms"]
    left: Int[Array, " entries"]
    right: Int[Array, " entries"]
    sign: Float[Array, " entries"]
    by_term: Segments

    @staticmethod
    def of(statement: Statement) -> Template:
        return Template(
            compile_moments(statement.forms),
            statement.system.table,
            statement.substitution,
            statement.system.fractions,
            max(statement.degrees),
            np.array(statement.fractions, np.int32),
            constant_of(statement.substitution.table, 0),
            statement.bound_terms,
            statement.left,
            statement.right,
            statement.sign,
            Segments.of(statement.term, len(statement.forms.measure)),
        )

    @fusible
    def instance(
        self,
        numbers: Numbers,
        frame: Frame,
        enforced: Box,
        denominators: Interval | None = None,
        anchor: Float[Array, "... n"] | None = None,
    ) -> Instance:
        """Fill in the numbers. Leading axes of the frame and the box make a batch.

        `denominators` has a proved positive range for each fraction's. Each measure is scaled
        to have mass 1 if the minimizer is `anchor`, which by default is the frame's center.
        """
        table, count = self.substitution.table, self.fractions
        values = self.substitution(numbers.values, frame)
        xp, eps = namespace(values), float(np.finfo(values.dtype).eps)
        sizes = self.original.evaluate(numbers.sizes, abs(frame.center) + frame.half)
        offset = xp.where(self.is_offset, values, 0).sum(axis=-1)
        values = xp.where(self.is_offset, 0, values)
        # A constraint that a small box all but cancels is not blown up to its round-off.
        squares = table.by_owner.sum(values**2)
        # The inner `where` keeps the derivative finite for a polynomial that is zero.
        norms = xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))
        divisors = xp.maximum(norms, eps**0.375 * sizes)
        divisors = xp.where(divisors > 0, divisors, 1)

        q = xp.ones_like(norms[..., :count])
        if denominators is None:
            denominators = Interval(q, q)
        else:
            at = self.original.evaluate(numbers.values, frame.center if anchor is None else anchor)
            q = xp.maximum(at[..., count : 2 * count], denominators.low)
        scale = xp.maximum(norms[..., :count], eps**0.75 * sizes[..., :count]) / q
        scale = xp.where(scale.max(axis=-1) > 0, scale.max(axis=-1), 1)
        divisors = xp.concatenate([q * scale[..., None], q, divisors[..., 2 * count :]], axis=-1)

        base = [values / gather(divisors, table.owner), self._bounds(frame, enforced)]
        terms = xp.concatenate([*base, xp.ones_like(offset)[..., None]], axis=-1)
        products = self.sign * gather(terms, self.left) * gather(terms, self.right)

        # Each polynomial is off by a few ulps of the sum of the sizes of its terms.
        errors = (self.degree + 4) * eps * sizes / divisors
        amplified = errors / xp.where(norms > 0, xp.minimum(norms / divisors, 1e3), 1)
        a_error = xp.where(np.arange(table.count) < 2 * count, amplified, errors)[..., count:]
        return Instance(
            self.layout.program(self.by_term.sum(products)),
            frame,
            Interval(*(gather(q / side, self.fraction_of_measure) for side in denominators[::-1])),
            scale,
            offset,
            2 * a_error.max(axis=-1),
            self._cost_errors(errors),
            errors[..., 0] * scale,
        )

    def _cost_errors(self, errors: Array) -> Array:
        """The polynomial part may span many measures, so the first of them answers for it."""
        xp, fraction = namespace(errors), self.fraction_of_measure
        repeated = (fraction == 0) & (xp.cumsum(fraction == 0) > 1)
        return take(errors, xp.where(repeated, -1, fraction))

    def _bounds(self, frame: Frame, box: Box) -> Array:
        """The coefficients of u - lower, upper - u and their product. No bound gives 1."""
        xp = namespace(frame.half, box.lower)
        sides = []
        for bound, sign in ((box.lower, 1), (box.upper, -1)):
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
