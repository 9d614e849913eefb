"""Pytrees, indexing and loops."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float, Int

from jaxmom.arrays import flow, fusion

Array = Any  # a NumPy array, a JAX array or a tracer
Tree = TypeVar("Tree")


@dataclass_transform(frozen_default=True, field_specifiers=(eqx.field,))
class Record:
    """An immutable pytree, declared like an `eqx.Module`, for data that the host also works on.

    A module spends about 40 microseconds on each construction and each method call. Tracing
    never notices, but that would be most of the time of a small solve in NumPy.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is a JAX array, and `numpy` otherwise."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # the second is slow
            return jnp
    return np


def unstack(array: Array, axis: int) -> tuple[Array, ...]:
    """NumPy has its own from 2.1 on, which is newer than Colab's."""
    if namespace(array) is np:
        before = (slice(None),) * (axis % array.ndim)
        return tuple([array[*before, k] for k in range(array.shape[axis])])
    return jnp.unstack(array, axis=axis)


def take(values: Float[Array, "... n"], index: Int[Array, "..."], fill: float = 0.0) -> Array:
    """`values[..., index]`, where the index -1 gives `fill`."""
    if namespace(values, index) is np:
        padded = np.empty((*values.shape[:-1], values.shape[-1] + 1), values.dtype)
        padded[..., :-1], padded[..., -1] = values, fill
        return padded.take(index, axis=-1)
    shape = (*values.shape[:-1], *index.shape)
    if values.shape[-1] == 0:
        return jnp.full(shape, fill, values.dtype)
    index, filling = jnp.asarray(index, jnp.int32), jax.lax.full(shape, fill, values.dtype)
    is_padding = jax.lax.broadcast(jax.lax.lt(index, np.int32(0)), values.shape[:-1])
    return jax.lax.select(is_padding, filling, gather(values, index))


def gather(values: Float[Array, "... n"], index: Int[Array, "..."]) -> Array:
    """`values[..., index]` for indices from 0 on.

    JAX's own indexing would add code for negative ones, and take much longer to trace.
    """
    if namespace(values, index) is np:
        return values.take(index, axis=-1)
    leading = values.shape[:-1]
    if values.shape[-1] == 0:
        return jnp.zeros((*leading, *index.shape), values.dtype)
    last = (len(leading),)
    axes = jax.lax.GatherDimensionNumbers(tuple(range(len(leading))), last, last)
    places = jax.lax.expand_dims(jnp.asarray(index, jnp.int32), [-1])
    return jax.lax.gather(values, places, axes, (*leading, 1), mode="clip")


def with_row(matrices: Float[Array, "... m n"], k: Array, row: Float[Array, "... n"]) -> Array:
    """The matrices with another row k. NumPy's are changed in place."""
    if namespace(matrices) is np:
        matrices[..., k, :] = row
        return matrices
    return jax.lax.dynamic_update_index_in_dim(matrices, row, k, -2, allow_negative_indices=False)


def stored(values: Array) -> Array:
    """The same values, for a gather to read. XLA would compute them anew for each of its entries.

    It ignores an optimization barrier on the CPU, but it fuses nothing across a loop.
    """
    return values if namespace(values) is np else repeat(2, jnp.negative, values)


def inverse_root(values: Array) -> Array:
    """XLA would link in a routine for `1 / sqrt`, and then optimize its caller a second time."""
    return namespace(values).sqrt(1 / values)


def monomial_values(x: Float[Array, "... n"], factors: Int[Array, "count width"]) -> Array:
    """The product of the entries of x that each row lists, in which -1 stands for 1."""
    if namespace(x, factors) is np:  # it reduces along a short last axis one row at a time
        return take(x, factors.T, 1).prod(axis=-2)
    return take(x, factors, 1).prod(axis=-1)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees. The condition's axes are the leading axes of their leaves."""
    if type(condition) in (bool, np.bool_):
        return if_true if condition else if_false

    def choose(a: Array, b: Array) -> Array:
        if a is b:
            return a
        xp = namespace(condition, a, b)
        if not xp.ndim(condition):
            return xp.where(condition, a, b)
        spread = (*xp.shape(condition), *[1] * (xp.ndim(a) - xp.ndim(condition)))
        return xp.where(xp.reshape(condition, spread), a, b)

    return jax.tree.map(choose, if_true, if_false)


def members_of(batch: Tree, index: Array) -> Tree:
    """Some members of a pytree whose leaves have a batch on their first axis."""
    return jax.tree.map(lambda leaf: leaf[index], batch)


def with_members(batch: Tree, index: Array, members: Tree) -> Tree:
    """A copy of a batch in NumPy, with some members replaced."""

    def put(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        changed = old.copy()
        changed[index] = new
        return changed

    return jax.tree.map(put, batch, members)


def tiled(one: Tree, count: int) -> Tree:
    """A batch in NumPy whose members are all the same."""

    def spread(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf, np.int32 if type(leaf) is int else None)[None]
        return array if count == 1 else array.repeat(count, axis=0)

    return jax.tree.map(spread, one)


def each_row(function: Callable[..., Tree], scalar: Array, *arguments: Any) -> Tree:
    """A function of one instance. If its `scalar` has a batch axis, it is called on each member."""
    if not np.ndim(scalar):
        return function(*arguments)
    results = (function(*members_of(arguments, k)) for k in range(len(scalar)))
    return joined(*(members_of(result, None) for result in results))


def mapped(function: Callable[[Array], Tree], rows: Array) -> Tree:
    """`vmap`, which is a loop for NumPy."""
    return jax.vmap(function)(rows) if namespace(rows) is jnp else each_row(function, rows, rows)


def unless_idle(is_needed: Array, work: Callable[[], Tree], instead: Tree) -> Tree:
    """Skips work that no member of a batch needs, unless the code may run under `vmap`."""
    if namespace(is_needed) is np:
        return work() if np.any(is_needed) else instead
    return when(is_needed, work, instead) if fusion.is_allowed() else work()


def when(is_needed: Array, work: Callable[[], Tree], instead: Tree) -> Tree:
    """One branch by a single flag, in traced code too."""
    if namespace(is_needed) is jnp:
        return flow.cond(is_needed, work, lambda: instead)
    return work() if is_needed else instead


def in_any_instance(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Reduces over the axes of `vmap`, so that a `cond` on the result runs only one branch."""
    return flag if namespace(flag) is np else _in_any_instance(flag)


@custom_vmap
def _in_any_instance(flag: Array) -> Array:
    return flag


@_in_any_instance.def_vmap
def _(_size: int, _batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_instance(flags.any()), False


def joined(*batches: Tree) -> Tree:
    """One batch of NumPy arrays with the members of all."""
    if len(batches) == 1:
        return batches[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)


def repeat(count: int, step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`step` applied `count` times: in Python for NumPy arrays, and as one loop for JAX."""
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return flow.fori_loop(0, count, lambda _, carry: step(carry), carry)
    return functools.reduce(lambda carry, _: step(carry), range(count), carry)


def repeat_while(going: Callable[[Tree], Array], step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return flow.while_loop(going, step, carry)
    while going(carry):
        carry = step(carry)
    return carry


def cast(tree: Tree, dtype: Any) -> Tree:
    """A pytree with its floating-point arrays in `dtype`."""

    def convert(leaf: Any) -> Any:
        return leaf.astype(dtype, copy=False) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(convert, tree)
