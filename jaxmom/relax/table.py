"""Many polynomials as one table of terms, with the coefficients kept elsewhere."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from operator import imul
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.arrays import (
    Array,
    Record,
    Segments,
    gather,
    monomial_values,
    namespace,
    ragged_range,
)
from jaxmom.model import Polynomial, Symbol
from jaxmom.model.calls import Call
from jaxmom.model.columns import Columns
from jaxmom.relax import monomials as mono
from jaxmom.relax.calls import Calls

# For each factor of a coefficient: that of its datum and of its product, with room for the terms of
# second order and for the sum of the errors. The latter count is for factors that are computed.
ROUNDINGS = 2.1, 3.0


class Table(Record):
    """Term `t` is `monomials[t]`, and belongs to polynomial `owner[t]`. Owners are sorted."""

    count: int = eqx.field(static=True)
    owner: Int[Array, " terms"]
    monomials: Int[Array, "terms width"]
    by_owner: Segments

    @staticmethod
    def of(count: int, owner: np.ndarray, monomials: mono.Monomials) -> Table:
        return Table(count, owner.astype(np.int32), monomials, Segments.of(owner, count))

    def evaluate(
        self, coefficients: Float[Array, "... terms"], x: Float[Array, "... n"]
    ) -> Float[Array, "... count"]:
        if namespace(coefficients, x, self.monomials) is not np:
            return self.by_owner.sum(coefficients * monomial_values(x, self.monomials))
        factors, used, starts = self._for_host
        padded = np.empty((*x.shape[:-1], x.shape[-1] + 1), x.dtype)
        padded[..., :-1], padded[..., -1] = x, 1
        if x.ndim == 1:
            terms = coefficients * np.multiply.reduce(padded.take(factors))
        else:  # all factors at once would not fit in the cache
            terms = coefficients * functools.reduce(imul, (padded.take(k, -1) for k in factors))
        sums = np.zeros((*terms.shape[:-1], self.count), terms.dtype)
        sums[..., used] = np.add.reduceat(terms, starts, axis=-1)
        return sums

    @functools.cached_property
    def _for_host(self) -> tuple[np.ndarray, ...]:
        """The factors by column, the polynomials that have terms, and where those start."""
        return self.monomials.T.astype(np.intp, "C"), *np.unique(self.owner, return_index=True)

    def degrees(self) -> Int[np.ndarray, " count"]:
        return self._degrees.copy()

    @functools.cached_property
    def _degrees(self) -> Int[np.ndarray, " count"]:
        degrees = np.zeros(self.count, int)
        np.maximum.at(degrees, self.owner, mono.degrees(self.monomials))
        return degrees

    def lengths(self) -> Int[np.ndarray, " count"]:
        return np.bincount(self.owner, minlength=self.count)

    def terms_of(self, polynomials: Int[np.ndarray, " k"]) -> tuple[np.ndarray, np.ndarray]:
        """The terms of the listed polynomials, each with the place of its owner in the list."""
        lengths = self.lengths()
        place, offset = ragged_range(lengths[polynomials])
        return place, (np.cumsum(lengths) - lengths)[polynomials][place] + offset

    def supports(self) -> list[tuple[int, ...]]:
        """The variables of each polynomial."""
        width = int(self.monomials.max(initial=0)) + 1
        term, column = np.nonzero(self.monomials >= 0)
        pairs = np.unique(self.owner[term].astype(np.int64) * width + self.monomials[term, column])
        cuts = np.searchsorted(pairs, width * np.arange(self.count + 1)).tolist()
        variables = (pairs % width).tolist()
        return [tuple(variables[a:b]) for a, b in itertools.pairwise(cuts)]

    def derivative(self) -> Derivative:
        """Tables with the same terms share it."""
        return _derivative(ByKey(self, (self.owner.tobytes(), self.monomials.tobytes())))

    def _differentiate(self) -> Derivative:
        variables, powers = mono.factored(self.monomials)
        term, factor = np.nonzero(powers)
        width = int(variables.max(initial=0)) + 1
        keys = self.owner[term].astype(np.int64) * width + variables[term, factor]
        order = np.argsort(keys, kind="stable")
        term, factor = term[order], factor[order]
        pairs, owner = np.unique(keys[order], return_inverse=True)
        lowered = powers[term] - (np.arange(powers.shape[1]) == factor[:, None])
        table = Table.of(len(pairs), owner, mono.unfactored(variables[term], lowered))
        return Derivative(table, term, powers[term, factor].astype(float), *np.divmod(pairs, width))


class Derivative(Record):
    """Polynomial `k` of `table` is the derivative of `polynomial[k]` by `variable[k]`."""

    table: Table
    source: Int[Array, " terms"]
    power: Float[Array, " terms"]
    polynomial: Int[Array, " count"]
    variable: Int[Array, " count"]

    def coefficients(self, original: Float[Array, "... originals"]) -> Float[Array, "... terms"]:
        return gather(original, self.source) * self.power


class ByKey:
    """Lets a cache treat the items with one key as equal."""

    def __init__(self, item: Any, key: Hashable) -> None:
        self.item, self.key = item, key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: Any) -> bool:
        return self.key == other.key


@functools.lru_cache(maxsize=16)
def _derivative(table: ByKey) -> Derivative:
    return table.item._differentiate()


class Numbers(Record):
    """Coefficients, each with a bound on its distance from the truth."""

    values: Float[Array, "... terms"]
    errors: Float[Array, "... terms"]

    @property
    def sizes(self) -> Float[Array, "... terms"]:
        return abs(self.values) + self.errors

    def at(self, index: Int[Array, " chosen"]) -> Numbers:
        return Numbers(gather(self.values, index), gather(self.errors, index))

    def times(self, other: Numbers, relative: Array) -> Numbers:
        """The products, whose round-off here and in later sums is at most `relative`."""
        values = self.values * other.values
        errors = self.sizes * other.errors + self.errors * abs(other.values)
        return Numbers(values, errors + relative * (abs(values) + errors))

    def where(self, kept: Bool[Array, " terms"]) -> Numbers:
        return Numbers(self.values * kept, self.errors * kept)


class Coefficients(Record):
    """The coefficients of a table, as polynomials in the parameters.

    Attributes:
        divisors: The polynomials in the parameters whose reciprocals are factors too.
        derived: The functions of the parameters that are, after those.
    """

    table: Table
    weights: Numbers
    roundings: Float[Array, " entries"]  # that each entry goes through, with that of its data
    addends: Float[Array, " entries"]  # of its sum
    names: tuple[str, ...] = eqx.field(static=True)
    divisors: Coefficients | None
    derived: Derived | None = None

    def __call__(self, parameters: Mapping[str, Any]) -> Numbers:
        weights, table = self.weights, self.table
        xp, eps = (
            namespace(weights.values, *parameters.values()),
            np.finfo(weights.values.dtype).eps,
        )
        if not self.names:  # the cast to a narrower type is one more rounding
            cast = 0 if weights.values.dtype == np.float64 else eps / 2 * abs(weights.values)
            return Numbers(weights.values, weights.errors + cast)
        flat = xp.concatenate([parameters[name].ravel() for name in self.names])
        is_narrow = eps > np.finfo(float).eps  # where a rounding for each addend is too much
        relative = float(eps) / 2 * (self.roundings + (1 if is_narrow else self.addends))
        if self.divisors is not None:
            below = self.divisors(parameters)
            share = xp.minimum(below.errors / abs(below.values), 1)
            later = xp.ones(len(self.derived.calls.order) if self.derived else 0, flat.dtype)
            growth = xp.concatenate([xp.ones_like(flat), 1 / (1 - share), later])
            relative += monomial_values(growth, table.monomials) - 1
            flat = xp.concatenate([flat, 1 / below.values])
        if self.derived is None:
            sizes = abs(factors := monomial_values(flat, table.monomials))
        else:  # a value may be 0 with an error, so that is relative to the most that it may be
            called = self.derived(parameters)
            growth = 1 + called.errors / xp.where(called.sizes > 0, called.sizes, 1)
            factors, sizes, growth = (
                monomial_values(xp.concatenate(parts), table.monomials)
                for parts in (
                    (flat, called.values),
                    (abs(flat), called.sizes),
                    (xp.ones_like(flat), growth),
                )
            )
            relative += growth - 1
        errors = (weights.errors + relative * weights.sizes) * sizes
        if not is_narrow:
            return Numbers(table.by_owner.sum(weights.values * factors), table.by_owner.sum(errors))
        values, own = table.by_owner.accurate_sum(weights.values * factors)
        return Numbers(values, own + table.by_owner.sum(errors))

    def varies(self) -> np.ndarray:
        """Which coefficients depend on a parameter."""
        return self.table.degrees() > 0

    def fixed_part(self) -> Numbers:
        """The coefficients without their terms in the parameters."""
        constant = self.weights.where(mono.degrees(self.table.monomials) == 0)
        return Numbers(*map(self.table.by_owner.sum, (constant.values, constant.errors)))


class Derived(Record):
    """Calls whose arguments are polynomials in the parameters."""

    calls: Calls
    arguments: tuple[Table, Coefficients]

    @staticmethod
    def of(calls: Sequence[Call], parameters: Mapping[str, tuple[int, ...]]) -> Derived:
        arguments = [argument.polynomial for call in calls for argument in call.arguments]
        return Derived(Calls.of(calls), tabulate(arguments, (), parameters))

    def __call__(self, parameters: Mapping[str, Any]) -> Numbers:
        table, numbers = self.arguments[0], self.arguments[1](parameters)
        values, errors = map(table.by_owner.sum, (numbers.values, numbers.errors))
        return Numbers(self.calls(values), self.calls.errors(values, errors))


def tabulate(
    polynomials: Sequence[Polynomial],
    variables: Sequence[Symbol],
    parameters: Mapping[str, tuple[int, ...]],
) -> tuple[Table, Coefficients]:
    index = {symbol: i for i, symbol in enumerate(variables)}
    sizes = [int(np.prod(shape)) for shape in parameters.values()]
    starts = dict(zip(parameters, np.cumsum([0, *sizes]).tolist(), strict=False))

    def slot(symbol: Symbol) -> int:
        if symbol.kind == "parameter":
            return starts[symbol.source[0]] + symbol.source[2]
        return computed[symbol]

    columns, counts = Columns.joined(polynomials)
    others = (s for s in columns.symbols if s.kind == "reciprocal")
    calls = [s for s in columns.symbols if s.kind == "derived" and s not in index]
    computed = {symbol: k for k, symbol in enumerate([*others, *calls], sum(sizes))}
    # A variable stands as its index, and a parameter as -2 less its slot.
    codes = [-2 - slot(s) if (k := index.get(s)) is None else k for s in columns.symbols]
    factors = np.array([*codes, -1], np.int32)[columns.factors]
    table, inner, order = _tables(counts, ByKey(factors, (factors.shape, factors.tobytes())))
    weights = Numbers(columns.values[order], columns.errors[order])
    names = tuple(parameters) if min(codes, default=0) < 0 else ()
    roundings = ROUNDINGS[bool(computed)] * inner.degrees()[inner.owner]
    addends = 1.0 * inner.lengths()[inner.owner]
    below = [Polynomial.sum_of(symbol.source) for symbol in computed if symbol.kind != "derived"]
    divisors = tabulate(below, (), parameters)[1] if below else None
    derived = Derived.of([symbol.source[0] for symbol in calls], parameters) if calls else None
    return table, Coefficients(inner, weights, roundings, addends, names, divisors, derived)


@functools.lru_cache(maxsize=16)
def _tables(
    counts: tuple[int, ...], codes: ByKey
) -> tuple[Table, Table, Int[np.ndarray, " entries"]]:
    """Problems of one shape get the very same tables, and so share all that is cached on them."""
    owner_of, factors = np.repeat(np.arange(len(counts)), counts), codes.item
    monomials, in_parameters = (mono.canonical(np.maximum(f, -1)) for f in (factors, -2 - factors))
    first, term = mono.distinct(owner_of, monomials)
    order = np.argsort(term, kind="stable")
    inner = Table.of(len(first), term[order], in_parameters[order])
    return Table.of(len(counts), owner_of[first], monomials[first]), inner, order
