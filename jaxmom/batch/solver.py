"""`Solver`: one relaxation as a pure, differentiable function of its parameters."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from collections.abc import Mapping
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmom.arrays import Array, exact_products, in_any_instance, select, when
from jaxmom.batch import gradients, squares
from jaxmom.batch.model import Parameters, Parametric, Tolerant, presolve_rows
from jaxmom.batch.solution import Solution
from jaxmom.engine import policy
from jaxmom.engine.compiling import Jitted
from jaxmom.engine.executors import may_fuse
from jaxmom.engine.loop import iterate
from jaxmom.engine.state import Goal, State
from jaxmom.errors import InputError
from jaxmom.model import Problem
from jaxmom.model.problem import as_numbers
from jaxmom.presolve.presolved import Presolved
from jaxmom.relax.formulation import least_order
from jaxmom.search.settings import Settings
from jaxmom.squares.family import Family

MAX_ITERATIONS = 2000
DEFAULT_TOL = {np.dtype("float64"): 1e-6, np.dtype("float32"): 1e-3}
LEAST_FLOAT32_TOL = 1e-4  # the margin for round-off in the valid bound is about this large


class Solver(eqx.Module):
    """Solves one relaxation for any values of the parameters, under `jit`, `vmap` and `grad`.

    >>> x, a = jm.variables("x"), jm.parameters("a")
    >>> solver = jm.Solver(jm.Problem(minimize=a * x - x**2, subject_to=[x**2 <= 1]))
    >>> value_and_slope = jax.value_and_grad(lambda a: solver({"a": a}).value)
    >>> [round(float(number), 3) for number in value_and_slope(2.0)]
    [-3.0, -1.0]

    It computes in float64 if `jax_enable_x64` is set when it is called, and otherwise in float32.

    Args:
        order: That of the relaxation. By default, the least that the problem allows.
        tol: The gap that counts as closed: by default 1e-6 in float64, and 1e-3 in float32.
        tighten: If False, the relaxation is that of the problem as written.
        max_iterations: An instance stops here with the bound and the point that it has.
    """

    problem: Problem = eqx.field(static=True)
    tol: float | None = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    _relaxation: Parametric | Family = eqx.field(repr=False)
    _tolerant: Tolerant | None = eqx.field(repr=False)

    def __init__(
        self,
        problem: Problem,
        order: int | None = None,
        tol: float | None = None,
        *,
        tighten: bool = True,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        check_options(problem, order, 1e-6 if tol is None else tol, max_iterations)
        self.problem, self.tol, self.max_iterations = problem, tol, int(max_iterations)
        if problem.for_all:
            self._relaxation, self._tolerant = squares.family_of(problem, order), None
            return
        presolved = presolve_rows(problem, tighten)
        order = int(order or first_order(presolved))
        self._relaxation = Parametric.of(presolved, order, tighten, for_float32=True)
        self._tolerant = Tolerant.of(self._relaxation, problem, tighten)

    @property
    def order(self) -> int:
        return self._relaxation.order

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the entries of `x`."""
        return self.problem.variables

    def __call__(
        self, parameters: Mapping[str, Any] | None = None, start: Solution | None = None
    ) -> Solution:
        """Solve one instance. `start` is this solver's solution for nearby parameters.

        A program of sums of squares has no use for `start`, and its `x` has no derivative.
        """
        dtype = jnp.result_type(float)
        tol = DEFAULT_TOL[dtype] if self.tol is None else self.tol
        if dtype == jnp.float32 and tol < LEAST_FLOAT32_TOL:
            raise InputError(
                f"float32 cannot reach tol={tol:g}; its limit is about {LEAST_FLOAT32_TOL:g}. "
                'Leave tol out, or call jax.config.update("jax_enable_x64", True) first'
            )
        given = self.problem.match(parameters)
        values = {name: self._array(name, given[name], dtype) for name in self.problem.parameters}
        limits = jnp.asarray(tol, dtype), jnp.int32(min(self.max_iterations, 2**30))
        relaxations = jax.tree.map(_narrowed, (self._relaxation, self._tolerant))
        if isinstance(relaxations[0], Family):
            return squares.solution(relaxations[0], values, limits[0], self.problem.sign)
        return _differentiable((*relaxations, limits, self._state(start, dtype)), values)

    def _array(self, name: str, value: Any, dtype: Any) -> Array:
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
            value = as_numbers(f"parameter {name}", value)
        array, expected = jnp.asarray(value), self.problem.parameters[name]
        if jnp.iscomplexobj(array):
            raise InputError(f"parameter {name} must be an array of real numbers")
        if array.shape != expected:
            hint = "; for a batch, use jax.vmap or jm.solve_batch" * (array.shape[1:] == expected)
            raise InputError(f"parameter {name} has shape {array.shape}, not {expected}{hint}")
        return array.astype(dtype)

    def _state(self, start: Solution | None, dtype: Any) -> State | None:
        if start is None or isinstance(self._relaxation, Family):
            return None
        if not isinstance(start, Solution):
            raise InputError(f"start must be a solution, not {type(start).__name__}")
        sparsity, iterate = self._relaxation.template.layout.sparsity, start.state.moving.iterate
        try:
            chex.assert_shape([iterate.y, iterate.z], [(sparsity.columns,), (sparsity.cones.rows,)])
            chex.assert_type(iterate.z, dtype)
        except AssertionError as error:
            message = "start must be one solution of this solver, in the same precision"
            raise InputError(message) from error
        return start.state

    def __hash__(self) -> int:
        return id(self._relaxation)  # `jit` hashes its function, and arrays have no hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and self._relaxation is other._relaxation


def _narrowed(leaf: Array) -> Array:
    """JAX would convert it too, but may then confuse it with its use in the other precision."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)


def check_options(problem: Problem, order: int | None, tol: float, max_iterations: int) -> None:
    Settings(order, tol)
    if not isinstance(problem, Problem):
        raise InputError(f"expected a jm.Problem, not {type(problem).__name__}")
    if problem.for_all:
        squares.family_of(problem, order)  # which refuses one that is not a single SDP
    if not (isinstance(max_iterations, numbers.Integral) and max_iterations >= 1):
        raise InputError(f"max_iterations must be a whole number from 1 on, not {max_iterations!r}")


def first_order(presolved: Presolved) -> int:
    """The least order that is worth solving: at the very least, fractions would not be tied."""
    system = presolved.system
    return max(least_order(system), int(system.table.degrees()[system.denominators].max()) // 2 + 1)


@Jitted
@exact_products
def _solve(
    relaxation: Parametric,
    tolerant: Tolerant | None,
    limits: tuple[Array, Array],
    start: State | None,
    values: Parameters,
) -> Solution:
    tol, max_iterations = limits
    structure, first = relaxation.structure, relaxation.cold()
    goal = jax.tree.map(
        lambda a: jnp.asarray(a, jnp.int32 if type(a) is int else tol.dtype), Goal()
    )
    goal = dataclasses.replace(
        goal, tol=tol, far_tol=tol, accuracy=1e-4 * tol, max_iterations=max_iterations
    )
    # A warm start is looked at first, and is not blurred by warm-ups. Derivatives need precision.
    schedule = policy.schedule(structure, start is None, is_precise=True)[start is None :]
    first = first if start is None else _warmed(first, start)
    last = iterate(schedule, structure, relaxation.task(values), goal, first, (0, 2**30))
    stands = last.bound < np.inf
    if tolerant is not None:
        confirms = functools.partial(tolerant.confirms, values, last.moving.iterate.z)
        stands |= when(in_any_instance(~stands), confirms, stands)
    bound = jnp.where(stands, last.bound, -np.inf)
    return Solution.of(dataclasses.replace(last, bound=bound), relaxation.rounding.sign, tol)


def _warmed(cold: State, earlier: State) -> State:
    """A state from other parameters lends its iterate and metric, and none of its results."""
    assert earlier.best is not None
    old, new = earlier.moving, cold.moving
    is_usable = jnp.isfinite(old.iterate.z).all() & (earlier.best.value < np.inf)
    lent = old.iterate, dataclasses.replace(old.metric, rounds=new.metric.rounds)
    iterate, metric = select(is_usable, lent, (new.iterate, new.metric))
    return dataclasses.replace(
        cold, moving=dataclasses.replace(new, iterate=iterate, metric=metric)
    )


def _differentiable(others: tuple, values: Parameters) -> Solution:
    """`_solve` is a program of its own, so that a derivative does not trace or compile it again.

    The rule is given only those `others` that are traced, since each leaf costs it some time.
    """
    leaves, structure = jax.tree.flatten(others)
    traced = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    leaves = [None if k in traced else leaf for k, leaf in enumerate(leaves)]

    def whole(traced: dict[int, Array]) -> tuple:
        return jax.tree.unflatten(structure, [traced.get(k, leaf) for k, leaf in enumerate(leaves)])

    @jax.custom_jvp
    def solve(traced: dict[int, Array], values: Parameters) -> Solution:
        given = whole(traced)
        return _solve(*given, values, fused=may_fuse(given[0].structure))

    @solve.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Solution, Solution]:
        solution = solve(*primals)
        return solution, _tangent(whole(primals[0])[0], solution, primals[1], tangents[1])

    return solve(traced, values)


_tangent = jax.jit(gradients.tangent)
