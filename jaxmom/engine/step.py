"""The step that every solve takes: move the iterate, and look at it.

It is pure and in fixed shapes, and runs traced or in NumPy. There it may have a batch on a leading
axis, and leaves out the work that no member of the batch needs.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmom.admm import Iterate, Residuals
from jaxmom.admm.linear import LeastSquares
from jaxmom.admm.warm_up import LARGE
from jaxmom.arrays import (
    Array,
    each_row,
    fusible,
    is_fused,
    mapped,
    members_of,
    namespace,
    select,
    unless_idle,
)
from jaxmom.certify.bound import bound_value, ceiling
from jaxmom.certify.far_field import CONVERGED, regional_bound
from jaxmom.certify.trace import room_by_trace
from jaxmom.engine.methods import Method, Nearest
from jaxmom.engine.state import Goal, Solved, State, Structure, Task
from jaxmom.engine.tuning import TUNING
from jaxmom.extract import completion
from jaxmom.extract.rounding import Candidate
from jaxmom.model import FEASIBILITY


class _Dual(NamedTuple):
    """The iterate to take a bound from, which is the completed one if there is any."""

    iterate: Iterate
    is_complete: Bool[Array, "..."]
    own: Residuals  # of the method's iterate
    residuals: Residuals


def step(method: Method, structure: Structure, task: Task, goal: Goal, state: State) -> State:
    linear = functools.partial(first_linear, structure, task)
    moving = method.advance(structure, task, linear, goal, state.moving)
    state = replace(state, moving=moving)
    # Rough multipliers give no bound, so without a point there is nothing to see in them.
    has_point = structure.rounding is not None or (state.best and state.best.value < np.inf)
    is_worth = moving.in_cone | (False if has_point is None else has_point)
    return unless_idle(is_worth, lambda: look(method, structure, task, goal, state), state)


def look(method: Method, structure: Structure, task: Task, goal: Goal, state: State) -> State:
    """Improve the point and the bound from the iterate, and decide whether that is enough."""
    if isinstance(method, Nearest):
        state = state if state.rivals else _find_rivals(structure, task, state)
    elif method.has_points and structure.rounding:
        state = _round(structure, task, state)
    dual = _complete(method, structure, task, goal, state)
    bound = regional = state.bound
    if structure.layout is not None and task.instance is not None:
        relaxation = structure.layout, task.instance
        usable = dual.is_complete | state.moving.in_cone
        bound = unless_idle(usable, lambda: _bound(structure, task, state, dual.iterate.z), bound)
        if (region := task.region) is not None:
            error = namespace(bound).where(usable, dual.residuals.error, np.inf)
            far = functools.partial(regional_bound, *relaxation, region, dual.iterate, error)
            regional = unless_idle(error <= CONVERGED, lambda: far(goal.far_tol), state.regional)
    return _conclude(structure, task, goal, replace(state, rivals=None), dual, bound, regional)


def first_linear(structure: Structure, task: Task) -> LeastSquares:
    """The linear step of warm-ups and completions."""
    return structure.linear or structure.metric.linear(structure.sparsity, task.program.a)


def closes(value: Array, bound: Array, tol: Array) -> Bool[Array, "..."]:
    with np.errstate(invalid="ignore"):
        slack = tol * namespace(value, bound).maximum(1, abs(value))
        return (value - bound <= slack) & (value < np.inf)


def doubt(instance_scale: Array, bound: Array, primal: Array, dual: Array, error: Array) -> Array:
    """About how far an iterate's objective may be from the relaxation's value."""
    floor = namespace(bound, primal).where(bound > -np.inf, bound, dual)
    return abs(primal - floor) + error * instance_scale


def _bound(structure: Structure, task: Task, state: State, z: Array) -> Float[Array, "..."]:
    """In float32 it is worth some work to lose less to round-off."""
    layout, instance, is_single = structure.layout, task.instance, state.bound.dtype == np.float32
    assert layout is not None and instance is not None
    room = np.inf
    if is_single and structure.trace_z is not None:
        room = room_by_trace(layout, instance, structure.trace_z)
    bound = bound_value(layout, instance, z, room)
    if is_single and structure.anchor and task.local and state.best:
        at = z, task.local.parameters, state.best.point
        return namespace(bound).maximum(bound, structure.anchor(layout, instance, *at))
    return bound


@fusible
def _round(structure: Structure, task: Task, state: State) -> State:
    """The better of the best point so far and one that the moments lead to."""
    rounding, instance, best, solved = structure.rounding, task.instance, state.best, state.solved
    assert rounding is not None and instance is not None and best is not None
    y, in_cone = state.moving.iterate.normalized().y, state.moving.in_cone

    def found() -> Candidate:
        is_hasty = ~in_cone & (structure.form is not None)  # a failure costs little there
        return each_row(rounding, state.looks, task.local, instance, y, state.looks, is_hasty)

    error = state.rounded_at if solved is None else solved.error
    if solved is None:  # a point that beats the moments is as good as any that they lead to
        primal = instance.offset + instance.scale * (instance.program.c * y).sum(axis=-1)
        wanted = ~(in_cone & (best.value <= primal))
    else:  # they are rounded again only once they are ten times as accurate
        wanted = (best.value == np.inf) | ~(error > 0.1 * state.rounded_at)
    latest = unless_idle(wanted, found, best)
    best = select(best.merit < latest.merit, best, latest)
    return replace(state, best=best, rounded_at=select(wanted, error, state.rounded_at))


def _find_rivals(structure: Structure, task: Task, state: State) -> State:
    rounding, instance, y = structure.rounding, task.instance, state.moving.iterate.normalized().y
    assert rounding and instance and task.local and state.best
    found = rounding.rivals(task.local, instance, y, state.best)
    gaps = (found.merit - found.merit[0]) / instance.scale
    rivals = mapped(instance.frame.to_u, found.point), gaps
    return replace(state, best=members_of(found, 0), rivals=rivals)


@fusible
def _complete(method: Method, structure: Structure, task: Task, goal: Goal, state: State) -> _Dual:
    """The solution of the relaxation if the best point is its minimizer, and else the iterate."""
    sparsity, best, in_cone = structure.sparsity, state.best, state.moving.in_cone
    xp, iterate = namespace(state.bound, task.program.c), state.moving.iterate.normalized()
    residuals = Residuals.at(sparsity, task.program, iterate)
    layout, instance = structure.layout, task.instance
    if not method.completes or best is None or layout is None or instance is None:
        return _Dual(iterate, in_cone & False, residuals, residuals)

    def completed(task: Task, u: Array, rough: Iterate, tol: Array, budget: Array) -> Iterate:
        given = layout, task.program, first_linear(structure, task), structure.has_fractions
        if isinstance(method, Nearest) and state.rivals is not None:
            return completion.by_nearest(*given, state.rivals, rough, tol, budget)
        return completion.by_projection(
            *given, u, rough, tol, *_effort(structure), structure.classes
        )

    primal = instance.offset + instance.scale * residuals.primal_objective
    unsure = abs(residuals.primal_objective - residuals.dual_objective) + residuals.error
    # Blurred moments cost more than the best ones. Only a small block's may be far off.
    blur = TUNING.blur if sparsity.cones.largest >= LARGE else np.inf
    highest = primal + instance.scale * xp.where(in_cone, 10 * unsure, blur)
    may_be_exact = (best.value < np.inf) & (highest >= best.value)
    arguments = (
        task,
        instance.frame.to_u(best.point),
        iterate,
        _residual(structure, task, goal, state),
    )
    failed = replace(iterate, z=np.nan * iterate.z)
    atom = unless_idle(
        may_be_exact, lambda: each_row(completed, in_cone, *arguments, goal.nearest), failed
    )
    # An accurate iterate is kept, but the anchored bound needs a z that vanishes on the point.
    is_anchored = structure.anchor is not None and state.bound.dtype == np.float32
    is_wanted = ~in_cone | (residuals.error > goal.tol / 100) | is_anchored
    is_complete = xp.isfinite(atom.z).all(axis=-1) & is_wanted
    iterate = select(is_complete, atom, iterate)
    if state.solved is None and task.region is None:  # nothing would read its residuals
        return _Dual(iterate, is_complete, residuals, residuals)
    latest = unless_idle(
        is_complete, lambda: Residuals.at(sparsity, task.program, iterate), residuals
    )
    return _Dual(iterate, is_complete, residuals, latest)


def _effort(structure: Structure) -> tuple[int, bool]:
    """The steps of conjugate gradients for a completion, and whether it may factor instead."""
    if not structure.is_thrifty:
        return 60, True
    is_easy = structure.sparsity.is_factored and not structure.has_fractions
    # A few steps beat a factor for each instance, unless they are many small products.
    return 30 if is_easy else 50, not (is_easy and (is_fused() or structure.shares_a))


def _residual(structure: Structure, task: Task, goal: Goal, state: State) -> Float[Array, "..."]:
    """The dual residual to aim for.

    With known masses and one minimizer the bound loses only its square, so that is tried first.
    """
    xp, least = namespace(goal.tol), 30 * float(np.finfo(state.bound.dtype).eps)
    if not structure.is_thrifty:
        return 0 * goal.tol + max(TUNING.completion_residual, least)
    assert task.instance is not None and state.best is not None
    tol = goal.tol * xp.minimum(30 * xp.maximum(abs(state.best.value), 1) / task.instance.scale, 1)
    hopeful = (state.looks == 0) & (not structure.has_fractions)
    return xp.maximum(xp.where(hopeful, 3e-3 * xp.sqrt(tol), 1e-3 * tol), least)


@fusible
def _conclude(
    structure: Structure,
    task: Task,
    goal: Goal,
    state: State,
    dual: _Dual,
    bound: Array,
    regional: Array,
) -> State:
    """Keep what is better, and decide whether the goal is met."""
    xp, moving, instance, residuals = namespace(bound), state.moving, task.instance, dual.own
    value = np.inf + 0 * goal.tol if state.best is None else state.best.value
    is_sound = True if task.is_sound is None else task.is_sound
    bound = xp.where((dual.is_complete | moving.in_cone) & is_sound, bound, -np.inf)
    if structure.layout is not None and instance is not None:
        is_empty = bound > ceiling(structure.layout, instance)
        is_empty = is_empty if task.is_empty is None else is_empty | task.is_empty
        bound = xp.where(is_empty & (value == np.inf), np.inf, bound)
    solved = state.solved and _record(structure, task, state, dual, bound > state.bound)
    bound = xp.fmax(bound, state.bound)
    if task.region is None:
        regional = state.regional
    else:  # a point below it shows that convergence has misled, however loose the tolerance
        regional = xp.fmax(xp.where(is_sound, regional, -np.inf), state.regional)
        excused = xp.minimum(goal.far_tol, max(FEASIBILITY, 1e4 * float(np.finfo(bound.dtype).eps)))
        regional = xp.where(closes(regional, value, excused), regional, -np.inf)

    error, least = xp.where(moving.in_cone, residuals.error, np.inf), xp.maximum(bound, regional)
    offset, scale = (0, 1) if instance is None else (instance.offset, instance.scale)
    primal, below = (
        offset + scale * o for o in (residuals.primal_objective, residuals.dual_objective)
    )
    is_closed = (goal.tol > 0) & closes(value, least, goal.tol)
    # A relaxation that is solved to the tolerance, and far below the point, is not exact.
    is_solved = (
        (error <= goal.tol)
        & closes(primal, least, goal.tol)
        & ~closes(value, least + error * scale, 10 * goal.tol)
    )
    highest = primal + 10 * doubt(scale, bound, primal, below, error)
    is_loose = (error <= goal.rough) & (highest < xp.minimum(value, goal.cutoff))
    floor = max(TUNING.floor, 10 * float(np.finfo(bound.dtype).eps))
    is_spent = (
        moving.is_spent | (moving.in_cone & residuals.settled(floor, goal.ray)) | (bound == np.inf)
    )
    is_spent |= xp.logical_not(is_sound)
    is_enough = (
        (least >= goal.cutoff) | (error <= goal.accuracy) | (moving.count >= goal.max_iterations)
    )
    iterate = select(is_closed & dual.is_complete, dual.iterate, moving.iterate)
    return replace(
        state,
        moving=replace(moving, iterate=iterate, is_spent=is_spent),
        solved=solved,
        bound=bound,
        regional=regional,
        looks=state.looks + 1,
        done=is_closed | is_solved | is_loose | is_enough | is_spent,
    )


def _record(
    structure: Structure, task: Task, state: State, dual: _Dual, is_higher: Array
) -> Solved:
    old, instance, (iterate, _, own, residuals) = state.solved, task.instance, dual
    assert old is not None
    xp, in_cone = namespace(is_higher), state.moving.in_cone
    offset, scale, c = (
        (0, 1, task.program.c)
        if instance is None
        else (instance.offset, instance.scale, instance.program.c)
    )
    objectives = (c * iterate.y).sum(axis=-1), residuals.dual_objective
    latest = iterate, residuals.error, *(offset + scale * objective for objective in objectives)
    is_closer = (in_cone | dual.is_complete) & (residuals.error < old.error)
    iterate, error, primal, below = select(
        is_closer, latest, (old.iterate, old.error, old.primal, old.dual)
    )
    return Solved(
        iterate,
        error,
        primal,
        below,
        select(is_higher, dual.iterate.z, old.bounding_z),
        in_cone & own.unbounded,
        in_cone & own.infeasible,
        xp.where(in_cone, own.infeasibility, np.inf),
    )
