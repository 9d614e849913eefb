"""Many polynomials as one table of terms, with the coefficients kept elsewhere."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Mapping, Sequence
from operator import imul
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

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
from jaxmom.model.expression import value_of
from jaxmom.relax import monomials as mono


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
    """Coefficients, each with the size of what was summed to get it, which sets its round-off."""

    values: Float[Array, "... terms"]
    sizes: Float[Array, "... terms"]

    @staticmethod
    def exact(values: Array) -> Numbers:
        return Numbers(values, abs(values))


class Coefficients(Record):
    """The coefficients of a table, as polynomials in the parameters."""

    table: Table
    weights: Float[Array, " entries"]
    names: tuple[str, ...] = eqx.field(static=True)
    reciprocals: tuple[Symbol, ...] = eqx.field(static=True)

    def __call__(self, parameters: Mapping[str, Any]) -> Numbers:
        if not self.names:
            return Numbers.exact(self.weights)
        xp = namespace(self.weights, *parameters.values())
        inverses = [xp.reshape(value_of(symbol, parameters), 1) for symbol in self.reciprocals]
        flat = xp.concatenate([*(parameters[name].ravel() for name in self.names), *inverses])
        terms = self.weights * monomial_values(flat, self.table.monomials)
        return Numbers(self.table.by_owner.sum(terms), self.table.by_owner.sum(abs(terms)))

    def varies(self) -> np.ndarray:
        """Which coefficients depend on a parameter."""
        return self.table.degrees() > 0

    def fixed_part(self) -> Numbers:
        """The coefficients without their terms in the parameters."""
        constant = mono.degrees(self.table.monomials) == 0
        return Numbers.exact(self.table.by_owner.sum(self.weights * constant))


def tabulate(
    polynomials: Sequence[Polynomial],
    variables: Sequence[Symbol],
    parameters: Mapping[str, tuple[int, ...]],
) -> tuple[Table, Coefficients]:
    index = {symbol: i for i, symbol in enumerate(variables)}
    sizes = [int(np.prod(shape)) for shape in parameters.values()]
    starts = dict(zip(parameters, np.cumsum([0, *sizes]).tolist(), strict=False))
    reciprocals: dict[Symbol, int] = {}

    def slot(symbol: Symbol) -> int:
        if symbol.kind == "parameter":
            return starts[symbol.source[0]] + symbol.source[2]
        return reciprocals.setdefault(symbol, sum(sizes) + len(reciprocals))

    terms = [polynomial.terms for polynomial in polynomials]
    weights = np.array([weight for own in terms for weight in own.values()], float)
    lengths = [len(monomial) for own in terms for monomial in own]
    # A variable stands as its index, and a parameter as -2 less its slot.
    symbols = (symbol for own in terms for monomial in own for symbol in monomial)
    codes = [-2 - slot(s) if (k := index.get(s)) is None else k for s in symbols]
    table, inner, order = _tables(tuple(map(len, terms)), tuple(lengths), tuple(codes))
    names = tuple(parameters) if min(codes, default=0) < 0 else ()
    return table, Coefficients(inner, weights[order], names, tuple(reciprocals))


@functools.lru_cache(maxsize=16)
def _tables(
    counts: tuple[int, ...], lengths: tuple[int, ...], codes: tuple[int, ...]
) -> tuple[Table, Table, Int[np.ndarray, " entries"]]:
    """Problems of one shape get the very same tables, and so share all that is cached on them."""
    owner_of = np.repeat(np.arange(len(counts)), counts)
    factors = np.full((len(lengths), max(1, max(lengths, default=1))), -1, np.int32)
    factors[ragged_range(np.array(lengths, int))] = codes
    monomials, in_parameters = (mono.canonical(np.maximum(f, -1)) for f in (factors, -2 - factors))
    first, term = mono.distinct(owner_of, monomials)
    order = np.argsort(term, kind="stable")
    inner = Table.of(len(first), term[order], in_parameters[order])
    return Table.of(len(counts), owner_of[first], monomials[first]), inner, order
