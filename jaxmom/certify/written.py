"""The check of a point against the problem as written, in fixed shapes for the device."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.arrays import Array, Record, Segments, eigh, gather, monomial_values, namespace
from jaxmom.model import Expression, MatrixInequality, Problem, Symbol
from jaxmom.model.calls import calls_in
from jaxmom.model.graph import Step, Tape
from jaxmom.model.symbol import CALL_KINDS
from jaxmom.relax.calls import Calls
from jaxmom.relax.table import Coefficients, Numbers, Table, tabulate

COMPUTED = ("reciprocal", *CALL_KINDS)  # kinds of symbols that take no value by name
# By the bytes of a float: the relative round-off beyond which an objective has no value to report.
MAX_ROUND_OFF = {4: 3e-2, 8: 1e-5}


class Layer(Record):
    """Nodes of a graph with one operation, whose operands all come before them."""

    operation: str = eqx.field(static=True)
    exponent: int = eqx.field(static=True)
    operands: Int[Array, " operands"]
    signs: Float[Array, " addends"]
    by_sum: Segments | None

    @staticmethod
    def of(steps: list[Step], place: dict[int, int]) -> Layer:
        operation, is_sum = steps[0].operation, steps[0].operation == "sum"
        operands = np.array([place[k] for step in steps for k in step.operands], np.int32)
        signs = np.array([sign for step in steps for sign in step.numbers] * is_sum, float)
        owners = np.repeat(np.arange(len(steps)), [len(step.operands) for step in steps])
        exponent = steps[0].numbers[0] if operation == "power" else 0
        by_sum = Segments.of(owners, len(steps)) if is_sum else None
        return Layer(operation, exponent, operands, signs, by_sum)

    def sizes(self, sizes: Float[Array, " known"]) -> Float[Array, " nodes"]:
        """The largest whole number on the way to each node, given that for its operands."""
        if self.by_sum is not None:
            return self.by_sum.sum(gather(sizes, self.operands))
        if self.operation != "quotient":
            return self(sizes)
        return namespace(sizes).maximum(*(gather(sizes, self.operands[k::2]) for k in (0, 1)))

    def errors(self, values: Array, errors: Array) -> Float[Array, " nodes"]:
        """What each node inherits from the errors of its operands, at most."""
        sizes, errors = gather(abs(values), self.operands), gather(errors, self.operands)
        if self.by_sum is not None:
            return self.by_sum.sum(errors)
        if self.operation == "power":
            return self.exponent * (sizes + errors) ** (self.exponent - 1) * errors
        a, b = sizes[::2] + errors[::2], sizes[1::2]
        product = errors[::2] * b + a * errors[1::2]
        if self.operation == "product":
            return product
        return product / b / namespace(b).maximum(b - errors[1::2], 0)

    def roundings(self, values: Array, nodes: Array) -> Float[Array, " nodes"]:
        """The most that each node adds itself, in units of eps."""
        if self.operation == "product" or self.exponent == 2:
            return abs(nodes) / 2
        if self.by_sum is None:  # a device's quotients and a library's powers are less exact
            return max(self.exponent, 2) * abs(nodes)
        sizes = gather(abs(values), self.operands)
        return self.by_sum.sum(sizes) * (self.by_sum.sum(abs(self.signs)) - 1) / 2

    def __call__(self, values: Float[Array, " known"]) -> Float[Array, " nodes"]:
        operands = gather(values, self.operands)
        if self.by_sum is not None:
            return self.by_sum.sum(self.signs * operands)
        if self.operation == "power":
            return operands**self.exponent
        a, b = operands[::2], operands[1::2]
        return a * b if self.operation == "product" else a / namespace(b).where(b == 0, np.nan, b)


class Graphs(Record):
    """Some expressions as they were written."""

    leaves: Table
    coefficients: Coefficients
    layers: tuple[Layer, ...]
    outputs: Int[Array, " expressions"]

    @staticmethod
    def of(
        expressions: Sequence[Expression],
        symbols: Sequence[Symbol],
        parameters: Mapping[str, tuple[int, ...]],
    ) -> Graphs:
        tape = Tape.of([expression.graph for expression in expressions])
        known = {*(symbol.name for symbol in symbols), *parameters}
        leaves = []
        for leaf in tape.leaves:  # a symbol that cancels may have any value
            unknown = (s for s in leaf.symbols if s.kind not in COMPUTED and s.name not in known)
            idle = [s for s in unknown if s.is_variable or s.source[0] not in known]
            leaves.append(leaf.substitute(dict.fromkeys(idle, 1.0)) if idle else leaf)

        depths = [0] * len(leaves)
        for step in tape.steps:
            depths.append(1 + max(depths[k] for k in step.operands))

        def kind(node: int) -> tuple:
            step = tape.steps[node - len(leaves)]
            return depths[node], step.operation, step.numbers * (step.operation == "power")

        nodes = sorted(range(len(leaves), len(depths)), key=kind)
        place = {old: new for new, old in enumerate([*range(len(leaves)), *nodes])}
        groups = (
            [tape.steps[k - len(leaves)] for k in g] for _, g in itertools.groupby(nodes, kind)
        )
        return Graphs(
            *tabulate(leaves, symbols, parameters),
            tuple(Layer.of(steps, place) for steps in groups),
            np.array([place[k] for k in tape.outputs], np.int32),
        )

    def __call__(self, parameters: Mapping[str, Array], x: Float[Array, " n"]) -> Array:
        values = self.leaves.evaluate(self.coefficients(parameters).values, x)
        for layer in self.layers:
            values = namespace(x).concatenate([values, layer(values)])
        return gather(values, self.outputs)

    def with_errors(
        self, parameters: Mapping[str, Array], x: Array, strict: bool = False
    ) -> tuple[Array, Array]:
        """The values, and about their round-off. If `strict`, that is a bound."""
        xp, eps, numbers = namespace(x), float(np.finfo(x.dtype).eps), self.coefficients(parameters)
        if strict:
            values, errors = _enclosed(self.leaves, numbers, x)
        else:
            values = self.leaves.evaluate(numbers.values, x)
            errors = self.leaves.evaluate(numbers.errors + eps * abs(numbers.values), abs(x))
        for layer in self.layers:
            nodes = layer(values)
            own = layer.roundings(values, nodes) if strict else abs(nodes)
            errors = xp.concatenate([errors, layer.errors(values, errors) + eps * own])
            values = xp.concatenate([values, nodes])
        return gather(values, self.outputs), gather(errors, self.outputs)

    def largest(self, parameters: Mapping[str, Array], x: Float[Array, " n"]) -> Array:
        """The size of the terms of each, before they cancel."""
        sizes = self.leaves.evaluate(abs(self.coefficients(parameters).values), abs(x))
        for layer in self.layers:
            sizes = namespace(x).concatenate([sizes, layer.sizes(sizes)])
        return gather(sizes, self.outputs)


def _enclosed(table: Table, numbers: Numbers, x: Array) -> tuple[Array, Array]:
    """The polynomials at a point, and their errors."""
    monomials, unit = monomial_values(x, table.monomials), float(np.finfo(x.dtype).eps) / 2
    terms, degrees = numbers.values * monomials, (table.monomials >= 0).sum(axis=1).astype(x.dtype)
    errors = table.by_owner.sum(numbers.errors * abs(monomials) + unit * degrees * abs(terms))
    values, own = table.by_owner.accurate_sum(terms)
    return values, errors + own


class Written(Record):
    """The graphs of the objective, of both sides of each comparison, and of the matrices.

    Attributes:
        stages: The calls by depth, with their arguments. Each appends its values to the point.
    """

    stages: tuple[tuple[Graphs, Calls], ...]
    graphs: Graphs
    may_exceed: Bool[Array, "constraints 2"]  # whether each side may be the larger
    is_exact: Bool[Array, " constraints"]
    has_exact: bool = eqx.field(static=True)
    matrices: tuple[Int[Array, "size size"], ...] = ()  # the graph of each entry

    @staticmethod
    def of(problem: Problem) -> Written:
        symbols, stages = list(problem.symbols), []
        for _, alike in itertools.groupby(calls_in(problem.calls), lambda pair: pair[1].depth):
            names, calls = zip(*alike, strict=True)
            arguments = [argument for call in calls for argument in call.arguments]
            stages.append((Graphs.of(arguments, symbols, problem.parameters), Calls.of(calls)))
            symbols += names
        scalar = [c for c in problem.constraints if not isinstance(c, MatrixInequality)]
        sides, matrices = [side for c in scalar for side in c.sides], []
        for c in problem.constraints:
            if isinstance(c, MatrixInequality):
                matrices.append(1 + len(sides) + c.arranged(range(len(c.sides)), np.int32))
                sides += c.sides
        relations = np.array([c.relation for c in scalar], str)
        return Written(
            tuple(stages),
            Graphs.of([problem.objective, *sides], symbols, problem.parameters),
            np.column_stack([relations == ">=", relations == "<="]),
            np.array([c.is_exact for c in scalar], bool),
            any(c.is_exact for c in scalar),
            tuple(matrices),
        )

    def __call__(
        self, parameters: Mapping[str, Array], x: Float[Array, " n"]
    ) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The objective, and the worst violation relative to a constraint's sides and to 1."""
        xp, eps = namespace(x), float(np.finfo(x.dtype).eps)
        for arguments, calls in self.stages:
            x = xp.concatenate([x, calls(arguments(parameters, x))])
        values, errors = self.graphs.with_errors(parameters, x)
        scalar = slice(1, 1 + self.may_exceed.size)
        sides = values[scalar].reshape(len(self.may_exceed), 2)
        excess = xp.where(self.may_exceed, -np.inf, sides - sides[:, ::-1]).max(axis=-1)
        sizes = abs(sides).max(axis=-1, initial=1)
        is_defined = xp.isfinite(xp.concatenate([values, x]) if self.stages else values).all()
        is_defined &= errors[0] <= MAX_ROUND_OFF[x.dtype.itemsize] * xp.maximum(abs(values[0]), 1)
        if self.has_exact:
            # Whole numbers have no tolerance, and need a margin where the type cannot hold them.
            ulp = eps * self.graphs.largest(parameters, x)[scalar].reshape(sides.shape).max(axis=-1)
            is_defined &= ~(self.is_exact & (excess > xp.where(ulp > 0.25, -8 * ulp, 0))).any()
        worst = (excess / sizes).max(initial=0)
        for places in self.matrices:
            unit = xp.maximum(abs(gather(values, xp.diagonal(places))), 1) ** -0.5
            worst = xp.maximum(worst, -eigh(gather(values, places) * xp.outer(unit, unit))[0].min())
        return values[0], xp.where(is_defined, worst, np.inf)
