"""The change of variables x = center + half * u that takes a box to [-1, 1]."""

from __future__ import annotations

import numpy as np
import scipy.sparse
import scipy.special
from jaxtyping import Bool, Float, Int

from jaxmom.arrays import Array, Record, Segments, gather, namespace, ragged_range, stored, take
from jaxmom.errors import TooLargeError
from jaxmom.relax import monomials as mono
from jaxmom.relax.system import Box, System
from jaxmom.relax.table import Numbers, Table

MAX_EXPANSION = 30_000_000
NEGLIGIBLE = 1e-18  # beside a term of the same degree; such a term says nothing of any scale


class Frame(Record):
    """Coordinates u for a box, in which `abs(u) <= radius`."""

    center: Float[Array, "... n"]
    half: Float[Array, "... n"]
    radius: Float[Array, "... n"]

    @staticmethod
    def of(box: Box, center: Array = 0.0, half: Array = 1.0) -> Frame:
        """The frame of a box. `center` and `half` serve where a variable lacks a bound."""
        xp, finite = namespace(box.lower, center, half), box.finite
        lower, upper = xp.where(finite, box.lower, 0), xp.where(finite, box.upper, 0)
        middle = lower / 2 + upper / 2
        reach = xp.maximum(upper - middle, middle - lower)
        # Rounding may leave a bound an ulp outside the frame, which the radius allows for.
        radius = xp.where(finite, 1 + 2 * xp.finfo(reach.dtype).eps + 0 * reach, np.inf)
        return Frame(xp.where(finite, middle, center), xp.where(finite, reach, half), radius)

    def to_x(self, u: Array) -> Array:
        return self.center + self.half * u

    def to_u(self, x: Array) -> Array:
        xp = namespace(x, self.half)
        return xp.where(self.half > 0, x - self.center, 0) / xp.where(self.half > 0, self.half, 1)


class Substitution(Record):
    """Takes the coefficients of a table in x to those of `table` in u.

    Each term expands by the binomial theorem into entries. An entry is its term's coefficient
    times one piece `binomial * center^a * half^b` for each variable of the term.
    """

    table: Table
    source: Int[Array, " entries"]
    pieces: Int[Array, "entries factors"]
    by_term: Segments
    variable: Int[Array, " pieces"]
    binomial: Float[Array, " pieces"]
    center_power: Float[Array, " pieces"]
    half_power: Float[Array, " pieces"]
    roundings: Float[Array, " terms"]  # that an entry of each new term goes through
    addends: Float[Array, " terms"]

    @staticmethod
    def of(table: Table, shifted: Bool[np.ndarray, " n"], spin: np.ndarray) -> Substitution:
        """Variables that are not `shifted` must have center 0. They add no terms."""
        variables, powers = mono.factored(table.monomials)
        choices = 1 + powers * np.append(shifted, False)[variables]
        if (count := choices.prod(axis=1, dtype=float).sum()) > MAX_EXPANSION:
            raise TooLargeError(
                f"scaling the variables to their box would expand to {count:.2g} terms; "
                "introduce variables for parts of the long products"
            )
        source, digits = ragged_range(choices.prod(axis=1))
        variables, powers, dropped = (
            variables[source],
            powers[source],
            np.empty_like(powers[source]),
        )
        for factor in range(powers.shape[1]):
            digits, dropped[:, factor] = np.divmod(digits, choices[source, factor])
        kept = powers - dropped
        monomials = mono.canonical(mono.unfactored(variables, kept), spin)
        first, term = mono.distinct(table.owner[source], monomials)

        base = int(powers.max(initial=0)) + 1
        keys, pieces = np.unique(
            ((variables + 1) * base + kept) * base + dropped, return_inverse=True
        )
        variable, half_power, center_power = keys // base**2 - 1, keys // base % base, keys % base
        return Substitution(
            Table.of(table.count, table.owner[source[first]], monomials[first]),
            source.astype(np.int32),
            pieces.reshape(powers.shape).astype(np.int32),
            Segments.of(term, len(first)),
            variable,
            scipy.special.comb(half_power + center_power, half_power),
            1.0 * center_power,
            1.0 * half_power,
            2.0 * table.degrees()[table.owner[source[first]]],
            1.0 * np.bincount(term, minlength=len(first)),
        )

    def __call__(self, coefficients: Float[Array, "... terms"], frame: Frame) -> Array:
        return self.by_term.sum(gather(coefficients, self.source) * self._factors(frame))

    def with_errors(self, numbers: Numbers, frame: Frame) -> Numbers:
        factors = self._factors(frame)
        entries = gather(numbers.values, self.source) * factors
        carried = self.by_term.sum(gather(numbers.errors, self.source) * abs(factors))
        unit = float(np.finfo(entries.dtype).eps) / 2
        sizes = self.by_term.sum(abs(entries)) + carried
        if entries.dtype == np.float64:
            own = unit * (self.roundings + self.addends)
            return Numbers(self.by_term.sum(entries), carried + own * sizes)
        values, error = self.by_term.accurate_sum(entries)
        return Numbers(values, carried + error + unit * (self.roundings + 1) * sizes)

    def _factors(self, frame: Frame) -> Float[Array, "... entries"]:
        center, half = take(frame.center, self.variable, 1), take(frame.half, self.variable, 1)
        pieces = self.binomial * center**self.center_power * half**self.half_power
        return gather(stored(pieces), self.pieces).prod(axis=-1)


def natural_scale(table: Table, coefficients: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Scales for the variables that bring each polynomial's terms closest to one size.

    It is a least-squares fit of logarithms, so rescaling a variable rescales its answer alike.
    Scales that are `known` (not NaN) are kept.
    """
    n, unknown = len(known), np.isnan(known)
    if not unknown.any():
        return known
    level = table.owner * (table.monomials.shape[1] + 1) + mono.degrees(table.monomials)
    largest = np.zeros(level.max(initial=0) + 1)
    np.maximum.at(largest, level, abs(coefficients))
    terms = np.flatnonzero(abs(coefficients) > NEGLIGIBLE * largest[level])
    row, column = np.nonzero(table.monomials[terms] >= 0)
    variable, logs = table.monomials[terms][row, column], np.log(np.where(known > 0, known, 1))
    sizes = np.log(abs(coefficients[terms])) + np.bincount(row, logs[variable], len(terms))
    # There is a column for each variable, and one for the size of each polynomial.
    entries = np.append(1.0 * unknown[variable], np.full(len(terms), 100.0))
    places = np.append(row, np.arange(len(terms))), np.append(variable, n + table.owner[terms])
    matrix = scipy.sparse.coo_array((entries, places), (len(terms), n + table.count))
    return np.where(unknown, np.exp(np.clip(_damped_fit(matrix, -sizes)[:n], -40, 40)), known)


def _damped_fit(matrix: scipy.sparse.coo_array, target: np.ndarray) -> np.ndarray:
    if matrix.shape[0] * matrix.shape[1] < 10_000:
        dense = matrix.toarray()
        return np.linalg.solve(dense.T @ dense + 1e-4 * np.eye(dense.shape[1]), target @ dense)
    from scipy.sparse.linalg import lsqr

    return lsqr(matrix.tocsr(), target, damp=1e-2, atol=1e-10, btol=1e-10, iter_lim=200)[0]


def guess_frame(system: System, coefficients: np.ndarray, box: Box) -> Frame:
    """The frame of a box, with a natural scale around the origin where it is open."""
    known = np.where(box.finite, np.maximum(abs(box.lower), abs(box.upper)), np.nan)
    scale = natural_scale(system.table, coefficients, known)
    center = box.clip(np.zeros(system.n))
    return Frame.of(box, center, scale)
