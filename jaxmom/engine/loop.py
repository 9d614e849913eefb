"""The loop over the steps of an instance, which stays cheap under `vmap`.

A mapped loop runs until its slowest member ends, and most members end in the first step. So on a
CPU each step packs those that are still open into narrow groups, and works on those alone.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxmom.admm.path import Path
from jaxmom.arrays import Array, exact_products, fusion, in_any_instance, namespace, select
from jaxmom.engine.methods import Method, PathFollowing
from jaxmom.engine.state import Goal, State, Structure, Task
from jaxmom.engine.step import first_linear, look, step
from jaxmom.engine.tuning import TUNING

Schedule = tuple[Method, ...]  # the method of each step, of which the last goes on


@exact_products
def iterate(
    schedule: Schedule,
    structure: Structure,
    task: Task,
    goal: Goal,
    state: State,
    steps: tuple[Array, Array],
) -> State:
    """Take the steps of a range, or fewer if all instances are done before.

    The central path is not kept between two calls, so a range that follows it should be long.
    """
    if isinstance(schedule[-1], PathFollowing) and state.moving.path is None:
        assert structure.form is not None
        path = Path.start(structure.form.sparsity, (), state.bound.dtype)
        state = replace(state, moving=replace(state.moving, path=path))
        state = iterate(schedule, structure, task, goal, state, steps)
        return replace(state, moving=replace(state.moving, path=None))

    first, end = steps
    needs_linear = state.best is not None and schedule[-1].completes and task.program.c.ndim == 1
    linear = first_linear(structure, task) if needs_linear else structure.linear  # outside the loop
    if namespace(state.bound, task.program.c) is np:
        structure = replace(structure, linear=linear)
        for count in range(first, end):
            if state.done.all():
                break
            state = step(schedule[min(count, len(schedule) - 1)], structure, task, goal, state)
        return state

    given = structure, task, linear, goal
    turn: Callable[[State, Any], State] = functools.partial(_step, schedule)
    turn = turn if fusion.is_allowed() else _where_open(turn)  # fused code is never under `vmap`

    def advance(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + 1, turn(carry[1], (carry[0], *given))

    def unfinished(carry: tuple[Array, State]) -> Array:
        return in_any_instance(~carry[1].done) & (carry[0] < end)

    return jax.lax.while_loop(unfinished, advance, (first, state))[1]


@exact_products  # which is part of the key of traced code, so it stands outside
@functools.partial(jax.jit, static_argnums=0)  # `vmap` asks for it several times, and traces once
def _step(schedule: Schedule, state: State, given: tuple) -> State:
    """`step`, with one look for all methods, since that takes longest to compile."""
    count, structure, task, linear, goal = given
    structure, methods = replace(structure, linear=linear), list(dict.fromkeys(schedule))
    arguments = structure, task, lambda: linear, goal
    moves = [functools.partial(method.advance, *arguments) for method in methods]
    places = jnp.array([methods.index(method) for method in schedule])
    moving = jax.lax.switch(places[jnp.minimum(count, len(schedule) - 1)], moves, state.moving)
    moved = look(schedule[-1], structure, task, goal, replace(state, moving=moving))
    return moved if fusion.is_allowed() else select(state.done, state, moved)


def _where_open(turn: Callable[[State, Any], State]) -> Callable[[State, Any], State]:
    """`turn`, which leaves a finished instance as it is, with a `vmap` that skips those."""
    packed = custom_vmap(turn)

    @packed.def_vmap
    def _(size: int, batched: list, state: State, given: Any) -> tuple[State, Any]:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        state = jax.tree.map(spread, state, batched[0])
        mapped = jax.vmap(turn, (0, jax.tree.map(lambda flag: 0 if flag else None, batched[1])))
        everywhere = jax.tree.map(lambda _: True, state)
        if size <= TUNING.group or jax.default_backend() != "cpu":
            return mapped(state, given), everywhere

        # A last group that overhangs is filled with the index `size`, whose results are dropped.
        places = jnp.flatnonzero(~state.done, size=size + TUNING.group, fill_value=size)

        def group(k: Array, state: State) -> State:
            own = jax.lax.dynamic_slice_in_dim(places, k * TUNING.group, TUNING.group)

            def part(leaf: Array, has_axis: bool = True) -> Array:
                return leaf[jnp.where(own < size, own, own[0])] if has_axis else leaf

            moved = mapped(jax.tree.map(part, state), jax.tree.map(part, given, batched[1]))
            return jax.tree.map(lambda old, new: old.at[own].set(new, mode="drop"), state, moved)

        groups = (jnp.count_nonzero(~state.done) + TUNING.group - 1) // TUNING.group
        return jax.lax.fori_loop(0, groups, group, state), everywhere

    return packed
