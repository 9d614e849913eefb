"""A bound that is measured from a point, for when round-off is most of what `bound.py` loses.

There each error in G counts in full, which in float32 is about 1e-5 of the objective's range. A
least-squares fit has a minimum far below that. So subtract the same identity at an anchor x*:

    f(x) - f(x*)  >=  sum over measures of  mass * (2 d' G w* + d' G d)  -  R

Here d = w - w*, and R is the constraints' part at the anchor. Where the rest of G is definite, the
errors in G w* now count only with their squares, and f(x*) comes from the graph as it was written.

Nothing needs to be computed exactly for that. The argument is about exact multipliers near z, and
what parts them from z is one more error in G:

- For fractions, those of the masses are moved until each measure's form vanishes at the anchor.
- The block of a constraint that is slack there is projected until it does, and so leaves R.
"""

from __future__ import annotations

from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.admm import Sparsity
from jaxmom.arrays import (
    Array,
    Record,
    eigh,
    exact_products,
    gather,
    monomial_values,
    namespace,
    take,
)
from jaxmom.certify.bound import cone_defect, gram_of, less_margins, residual_of, verified
from jaxmom.certify.written import Graphs
from jaxmom.relax.compiler import Layout, MomentMatrices, multipliers_of
from jaxmom.relax.formulation import Statement
from jaxmom.relax.template import Instance

OUTWARD = 1.001  # covers the round-off in sums and products of the errors themselves


class Anchor(Record):
    """For one instance, with no matrix inequality and no moments that a symmetry has dropped.

    Attributes:
        objective: That of the system, in its variables. It is minimized once times `sign`.
        bases: For each stack, the monomials of each block's lines. `is_line` leaves out padding.
        has_equalities: Without them, the zero rows only tie measures and hold at any point.
    """

    objective: Graphs
    two_valued: Bool[Array, " n"]
    bases: list[Int[Array, "count size width"]]
    is_line: list[Bool[Array, "count size"]]
    sign: float = eqx.field(static=True)
    has_equalities: bool = eqx.field(static=True)
    has_fractions: bool = eqx.field(static=True)

    @staticmethod
    def of(objective: Graphs, sign: float, statement: Statement, layout: Layout) -> Anchor:
        system, basis, rows = statement.system, multipliers_of(statement.forms), layout.rows
        member = np.searchsorted(basis.condition, rows.form - 1) + rows.left
        diagonals = [
            stack.blocks(np.arange(len(member)))[:, stack.row_of_entry.diagonal()]
            for stack in layout.sparsity.cones.stacks
        ]
        lines = (
            [basis.monomials[member[k]] for k in diagonals],
            [rows.form[k] > 0 for k in diagonals],
        )
        flags = bool(system.is_equality.any()), system.fractions > 1
        return Anchor(objective, system.two_valued, *lines, sign, *flags)

    @exact_products
    def __call__(
        self,
        layout: Layout,
        instance: Instance,
        z: Float[Array, " rows"],
        parameters: Mapping[str, Array],
        x: Float[Array, " n"],
    ) -> Float[Array, ""]:
        """A bound, or -inf. Any z in the dual cone and any x will do."""
        xp, frame, eps = namespace(z, x), instance.frame, float(np.finfo(z.dtype).eps)
        with np.errstate(all="ignore"), jax.numpy_rank_promotion("allow"):
            u = frame.to_u(x)
            u = xp.where(self.two_valued, xp.where(u < 0, -1, 1).astype(u.dtype), u)
            is_met = (frame.to_x(u) == x) | ((frame.half > 0) & ~self.two_valued)
            (value,), (error,) = self.objective.with_errors(parameters, x, strict=True)
            loss = error + instance.scale * self._loss(layout, instance, z, u)
            bound = self.sign * value - OUTWARD * abs(loss) - 2 * eps * abs(value)
        return xp.where(is_met.all() & xp.isfinite(bound), bound, -np.inf)

    def _loss(self, layout: Layout, instance: Instance, z: Array, u: Array) -> Float[Array, ""]:
        """How far below the anchor a feasible point may be, in the program's units."""
        xp, sparsity, program = namespace(z, u), layout.sparsity, instance.program
        eps, measures = float(np.finfo(z.dtype).eps), len(layout.matrix_of_measure)
        (monomials, blur), sizes = _values(u, layout.monomials), abs(program.a) + instance.errors.a
        masses, relative = xp.ones(measures, z.dtype), xp.zeros(measures, z.dtype)
        if self.has_fractions:  # row k says that the denominator of measure k has mean 1
            q, q_doubt = (v[:measures] for v in _image(sparsity, instance, monomials, blur))
            masses, relative = 1 / q, xp.where(q > 2 * q_doubt, 2 * q_doubt / q + eps, np.nan)
        y = monomials * gather(masses, layout.measure)
        s, doubt = _image(sparsity, instance, y, blur + 2 * gather(relative, layout.measure))
        s, doubt = s + program.b, doubt + instance.errors.b + eps * abs(program.b)

        is_slack, moves = self._projections(sparsity, z, u)
        is_slack &= ~layout.is_moment
        is_tie = (xp.arange(len(z)) < sparsity.cones.zero) & (not self.has_equalities)
        defect, is_left_out = cone_defect(sparsity, z), layout.is_moment | is_tie | is_slack
        unsure = (abs(z) + defect) * doubt + (defect + eps * len(z) * abs(z)) * abs(s)
        rest = xp.maximum(xp.where(is_left_out, 0, z * s + unsure).sum(), 0)

        residual, noise = residual_of(layout, instance, z)
        moves = xp.where(is_slack, moves, 0)
        if self.has_fractions:
            # A projected block is worth nothing at the anchor.
            counted = xp.where(layout.is_moment | is_slack, 0, z)
            form = program.c - sparsity.transpose_times(program.a, counted)
            values, own = layout.by_measure.accurate_sum(form * monomials)
            vague = (noise + (blur + 2 * eps) * abs(form)) * abs(monomials)
            values = abs(values) + own + layout.by_measure.sum(vague)
            moves += xp.pad(values * masses * (1 + 2 * relative), (0, len(z) - measures))
        noise += sparsity.transpose_times(sizes, moves)

        # A moment outside the moment matrix has no entry of G to go to.
        reach = monomial_values(instance.frame.radius, layout.monomials) + abs(monomials)
        stray = xp.where(layout.repeats == 0, (abs(residual) + noise) * reach, 0)
        shares = residual / xp.maximum(layout.repeats, 1), noise / xp.maximum(layout.repeats, 1)
        found = zip(*(_dip(group, z, *shares, u) for group in layout.matrices), strict=True)
        dips, drifts = (gather(xp.concatenate(part), layout.matrix_of_measure) for part in found)
        heaviest = instance.mass.upper
        if self.has_fractions:  # a dip counts only near the anchor, where the mass is much the same
            drifts = xp.where(layout.repeats == 0, reach, gather(drifts, layout.measure))
            fall = q_doubt + OUTWARD * sparsity.times(sizes, drifts)[:measures]
            heaviest = xp.minimum(heaviest, xp.where(fall < q / 2, 1 / (q - fall), np.inf))
        return rest + (heaviest * dips + instance.mass.upper * layout.by_measure.sum(stray)).sum()

    def _projections(
        self, sparsity: Sparsity, z: Array, u: Array
    ) -> tuple[Bool[Array, " rows"], Float[Array, " rows"]]:
        """The rows whose block Z nearly vanishes on its w*, and how far each is from one that does.

        That is T' Z T for T = I - w* e', which differs from Z in the first row and column alone.
        """
        xp, eps, linear = namespace(z), float(np.finfo(z.dtype).eps), sparsity.cones.linear
        is_slack, moves = [xp.zeros(linear, bool)], [xp.zeros(linear, z.dtype)]
        for stack, basis, is_line in zip(
            sparsity.cones.stacks, self.bases, self.is_line, strict=True
        ):
            gram, (w, blur) = stack.matrices(z), _lines(u, basis, is_line)
            roots = xp.sqrt(abs(xp.diagonal(gram, axis1=-2, axis2=-1)))[..., None]
            errors = (blur.mT + eps * (stack.size + 3)) * roots * roots.mT  # also into the cone
            image = abs(gram @ w) + errors @ abs(w)
            first = (xp.arange(stack.size) == 0).astype(z.dtype)[:, None]
            half = first * (image + first * (abs(w).mT @ image) / 2).mT
            moves.append(stack.pack(half + half.mT).ravel())
            is_near = (image.max(axis=(1, 2)) < eps**0.5) & (basis[:, 0] < 0).all(axis=-1)
            is_slack.append(xp.repeat(is_near, len(stack.entry_of_row)))
        return xp.concatenate(is_slack), xp.concatenate(moves)


def _values(u: Array, monomials: Int[Array, "count width"]) -> tuple[Array, Array]:
    """With their relative errors. Each factor has come from x by a difference and a quotient."""
    degrees = (monomials >= 0).sum(axis=-1).astype(u.dtype)
    return monomial_values(u, monomials), 2 * float(np.finfo(u.dtype).eps) * degrees


def _lines(u: Array, basis: Array, is_line: Array) -> tuple[Array, Array]:
    """The same for the basis of each block, as columns."""
    w, blur = (v.reshape(is_line.shape) for v in _values(u, basis.reshape(-1, basis.shape[-1])))
    return namespace(w).where(is_line, w, 0)[..., None], blur[..., None]


def _image(sparsity: Sparsity, instance: Instance, y: Array, blur: Array) -> tuple[Array, Array]:
    """A y and its error, given the relative error of y."""
    a, eps = instance.program.a, float(np.finfo(y.dtype).eps)
    lengths = sparsity.by_row.sum(namespace(y).ones_like(a))
    doubt = sparsity.times(instance.errors.a, abs(y) * (1 + blur))
    doubt += sparsity.times(abs(a), blur * abs(y))
    return sparsity.times(a, y), doubt + eps / 2 * (lengths + 3) * sparsity.times(abs(a), abs(y))


def _dip(
    group: MomentMatrices, z: Array, spread: Array, noise: Array, u: Array
) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
    """The most that w' G w is below its value at the anchor, and that w w' drifts where it is.

    The first is p' H^-1 p, where H is G without its first row and column, and p is G w* without
    its first entry. It is below that value only where d' H d is under four times as much.
    """
    xp, size, eps = namespace(z, u), group.columns.shape[-1], float(np.finfo(z.dtype).eps)
    if size == 1:
        return (none := xp.zeros(len(group.measures), z.dtype)), none
    w, blur = _lines(u, group.basis, xp.diagonal(group.columns, axis1=-2, axis2=-1) >= 0)
    gram = gram_of(group, z, spread)
    errors = take(noise, group.columns) + (blur.mT + eps / 2 * (size + 4)) * abs(gram)
    pull = (abs(gram @ w) + errors @ abs(w))[:, 1:]
    rest = less_margins(group, gram, noise)[:, 1:, 1:]
    vectors = eigh(rest)[1]
    values = verified(rest, vectors, xp.ones((), z.dtype))[0]
    halves = vectors / xp.sqrt(xp.where(values > 0, values, np.nan))[:, None]
    inverse = abs(halves @ halves.mT) + eps * (size + 4) * (abs(halves) @ abs(halves).mT)
    dip = (pull.mT @ inverse @ pull)[:, 0, 0]
    step = 2 * xp.sqrt(dip * xp.diagonal(inverse, axis1=-2, axis2=-1).max(axis=-1))
    return dip, step * (2 * abs(w).max(axis=(1, 2)) + step)
