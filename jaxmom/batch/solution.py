"""What `Solver` and `solve_batch` return."""

from __future__ import annotations

import enum
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.arrays import Array, namespace
from jaxmom.engine.state import State
from jaxmom.engine.step import closes
from jaxmom.errors import InputError
from jaxmom.model.names import value_at
from jaxmom.optional import require


class Status(enum.IntEnum):
    """The codes in the `status` array of a solution or a batch. `Status(code).name` is the word.

    - `optimal`: a checked point, and the gap is closed.
    - `feasible`: a checked point, with the gap open. Try a higher order.
    - `bound`: a bound, but no point.
    - `infeasible`, `unbounded`: proved for the problem itself.
    - `unknown`: neither a point nor a bound, as for parameters that are not finite.

    A member equals both its code and its word, and hashes as its code.

    >>> jm.Status(0).name, jm.Status.infeasible == 3, jm.Status.infeasible == "infeasible"
    ('optimal', True, True)
    """

    optimal = 0
    feasible = 1
    bound = 2
    infeasible = 3
    unbounded = 4
    unknown = 5

    @classmethod
    def _missing_(cls, value: object) -> Status | None:
        """Python 3.13 no longer compares a code that has no hash, such as an array of JAX's."""
        is_code = isinstance(value, jnp.ndarray | np.ndarray) and value.shape == ()
        return cls(value.item()) if is_code else None  # type: ignore[attr-defined]

    def __eq__(self, other: object) -> bool:
        return self.name == other if isinstance(other, str) else int.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return self.name != other if isinstance(other, str) else int.__ne__(self, other)

    __hash__ = int.__hash__


class _Code(np.int32):
    """One entry of `_Codes`."""

    def __eq__(self, other: object) -> Any:
        return np.int32(self) == _coded(other)

    def __ne__(self, other: object) -> Any:
        return np.int32(self) != _coded(other)

    __hash__ = np.int32.__hash__

    def __repr__(self) -> str:
        return repr(np.int32(self))


class _Codes(np.ndarray):
    """Codes of `Status` that also compare with its words. Arithmetic gives plain arrays."""

    def __eq__(self, other: object) -> Any:
        return np.asarray(self) == _coded(other)

    def __ne__(self, other: object) -> Any:
        return np.asarray(self) != _coded(other)

    def __getitem__(self, key: Any) -> Any:
        item = super().__getitem__(key)
        return _Code(item) if type(item) is np.int32 else item

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _coded(other: Any) -> Any:
    """The other side of a comparison, with codes in place of any words."""
    if isinstance(other, str):
        if other not in Status.__members__:
            words = ", ".join(Status.__members__)
            raise InputError(f"{str(other)!r:.40} is not a status: choose from {words}")
        return Status[other].value
    if isinstance(other, np.ndarray) and other.dtype.kind in "UTO":
        return _coded(other.tolist())
    return [_coded(item) for item in other] if isinstance(other, list | tuple) else other


class Solution(eqx.Module):
    """The outcome for one instance, with leading axes under `vmap`.

    >>> import jax
    >>> solver = jm.Solver(jm.parse("parameters a; minimize a*x*y; x^2 + y^2 <= 1"))
    >>> solution = jax.eval_shape(jax.vmap(solver), {"a": np.ones(5)})
    >>> solution.value.shape, solution.x.shape
    ((5,), (5, 2))

    Attributes:
        bound: No feasible point is better. It is infinite if there is no bound.
        value, x: The best checked point, in the order of the problem's variables, or NaN.
        status: A code of `jm.Status`. Compare it with a member: a JAX array equals no word.
        certified: Whether the gap is closed, which is the status `optimal`.
        rigorous: Whether `bound` accounts for the solver's residual and for round-off. If not,
            it rests on convergence alone.
        state: What a warm start needs. Its contents are not part of the interface.
    """

    bound: Float[Array, "..."]
    value: Float[Array, "..."]
    x: Float[Array, "... n"]
    status: Int[Array, "..."]
    certified: Bool[Array, "..."]
    rigorous: Bool[Array, "..."]
    iterations: Int[Array, "..."]
    state: State = eqx.field(repr=False)

    @staticmethod
    def of(state: State, sign: float, tol: Array) -> Solution:
        best, (bound, rigorous) = state.best, reported_bound(state, tol)
        assert best is not None
        value = best.value
        found, status = value < np.inf, status_of(value, bound, tol)
        # A point that uses the tolerance of its constraints may undercut the true optimum.
        return Solution(
            sign * jnp.minimum(bound, value),
            jnp.where(found, sign * value, np.nan),
            jnp.where(found, best.x, np.nan),
            status,
            status == Status.optimal,
            rigorous,
            state.moving.count,
            state,
        )

    @property
    def gap(self) -> Float[Array, "..."]:
        return _gap(self.value, self.bound)


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """One row for each instance, in NumPy. The arrays mean what they do in a `Solution`.

    A grid of parameters gives each of them its axes, in place of the one over the rows.

    >>> problem = jm.parse("parameters a; minimize a*x - x^2; x^2 <= 1")
    >>> batch = jm.solve_batch(problem, {"a": [-1.0, 2.0]}, device="host")
    >>> batch, batch["x"].round(6)
    (Batch(2 rows, 2 optimal), array([ 1., -1.]))

    Attributes:
        status: Codes of `jm.Status`, which also compare with its words: `status == "optimal"`.
        order: The last order that each row used.
        finished: False for the rows that Ctrl-C or the time limit left unsolved or half solved.
        variables: The names of the columns of `x`.
        index: That of the pandas objects that held the parameters, or None.
        device: Where the rows were solved, as in a `Result`.
    """

    bound: Float[np.ndarray, " rows"]
    value: Float[np.ndarray, " rows"]
    x: Float[np.ndarray, "rows n"]
    status: Int[np.ndarray, " rows"]
    certified: Bool[np.ndarray, " rows"]
    rigorous: Bool[np.ndarray, " rows"]
    iterations: Int[np.ndarray, " rows"]
    order: Int[np.ndarray, " rows"]
    finished: Bool[np.ndarray, " rows"]
    variables: tuple[str, ...]
    index: Any = None
    device: str = "host"
    _parameters: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "status", np.asarray(self.status).view(_Codes))

    @property
    def gap(self) -> Float[np.ndarray, " rows"]:
        return _gap(self.value, self.bound)

    def __getitem__(self, expression: Any) -> np.ndarray:
        """The values at `x` of a name, an expression, or an array of them, whose axes come last."""
        point = dict(zip(self.variables, np.moveaxis(self.x, -1, 0), strict=True))
        return value_at(expression, point, self._parameters, self.value.shape)

    __iter__ = None  # or Python would try to iterate through `__getitem__`

    def to_pandas(self) -> Any:
        """A data frame with the statuses as words, and a column for each variable.

        A variable that is named like another column gets a trailing underscore, as in `value_`.
        """
        pandas = require("pandas", "pandas")
        words = pandas.Categorical.from_codes(np.ravel(self.status), list(Status.__members__))
        names = "value", "bound", "gap", "certified", "rigorous", "order", "iterations"
        report = pandas.DataFrame({"status": words} | {k: getattr(self, k).ravel() for k in names})
        columns, taken = list(self.variables), {*report, *self.variables}
        for i, name in enumerate(self.variables):
            while name in report and columns[i] in taken:
                columns[i] += "_"
        points = pandas.DataFrame(self.x.reshape(len(report), len(columns)), columns=columns)
        frame = pandas.concat([report, points], axis=1)
        if self.value.ndim > 1:
            return frame.set_axis(pandas.MultiIndex.from_product(map(range, self.value.shape)))
        return frame if self.index is None else frame.set_axis(self.index)

    def __len__(self) -> int:
        return len(self.bound)

    def __repr__(self) -> str:
        codes, counts = np.unique(self.status, return_counts=True)
        parts = [f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True)]
        if not self.finished.all():
            parts.append(f"interrupted before {np.count_nonzero(~self.finished)} were finished")
        size = " by ".join(map(str, self.value.shape))
        return f"Batch({', '.join([f'{size} rows', *parts])})"


def index_of(parameters: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> Any:
    """The index on which the pandas objects with an axis over the rows agree, or None."""
    if (pandas := sys.modules.get("pandas")) is None:
        return None
    indices = [
        values.index
        for name, values in parameters.items()
        if isinstance(values, pandas.Series | pandas.DataFrame)
        and values.ndim > len(shapes[str(name)])
    ]
    return indices[0] if indices and all(map(indices[0].equals, indices)) else None


def reported_bound(state: State, tol: Array) -> tuple[Array, Bool[Array, "..."]]:
    """The proved bound unless only the other one is any good, and whether it is the proved one."""
    assert state.best is not None
    rigorous = closes(state.best.value, state.bound, tol) | (state.bound >= state.regional)
    return namespace(rigorous).where(rigorous, state.bound, state.regional), rigorous


def status_of(value: Array, bound: Array, tol: Array) -> Int[Array, "..."]:
    """For an objective to minimize. The value is +inf where there is no point."""
    cases = {
        Status.optimal: closes(value, bound, tol),
        Status.feasible: value < np.inf,
        Status.infeasible: bound == np.inf,
        Status.bound: bound > -np.inf,
    }
    codes = [np.int32(code) for code in cases]
    return namespace(value).select([*cases.values()], codes, np.int32(Status.unknown))


def _gap(value: Array, bound: Array) -> Array:
    xp = namespace(value)
    with np.errstate(invalid="ignore"):
        gap = abs(value - bound) / xp.maximum(1, abs(value))
    return xp.where(xp.isnan(gap), np.inf, gap)
