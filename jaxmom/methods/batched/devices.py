"""Runs a function of one instance over many rows, on all the devices and processes there are."""

from __future__ import annotations

import functools
import os
import threading
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmom.admm import compiling
from jaxmom.arrays import Tree, cast, exact_products, joined, members_of
from jaxmom.errors import InputError


class Mapped:
    """`function(shared, common, row)` over NumPy rows, in calls of one shape.

    Each device takes `width` rows of a call and works alone. `shared` stays on the devices, and
    `common` is a few scalars for all rows. Floats are converted to `dtype` and back to float64.
    A device takes its rows together under `vmap`, or with `fused` one after another.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        shared: Any,
        width: int,
        devices: Sequence[Any],
        dtype: type,
        fused: bool = False,
    ) -> None:
        self.width, self._function, self._dtype = width * len(devices), function, dtype
        self._mesh, self._fused = Mesh(np.array(devices), ("rows",)), fused
        with jax.enable_x64(dtype == np.float64), jax.ensure_compile_time_eval():
            self._shared = jax.device_put(shared, NamedSharding(self._mesh, PartitionSpec()))
        self._compiled: jax.stages.Compiled | None = None
        self._compiling = threading.Lock()

    def __call__(self, common: Any, rows: Any, threads: Executor) -> Any:
        count = len(jax.tree.leaves(rows)[0])

        def call(first: int) -> Any:
            # The last call is filled up with copies of a row, which take no longer than it does.
            last = first + self.width
            index = (
                slice(first, last) if last <= count else np.arange(first, last).clip(max=count - 1)
            )
            return self._call(common, members_of(rows, index))

        return members_of(joined(*threads.map(call, range(0, count, self.width))), slice(count))

    def compile(self, common: Any, rows: Any) -> jax.stages.Compiled:
        """For arguments like these, with any number of rows. Threads share one compilation."""

        def like(leaf: Any, *leading: int) -> jax.ShapeDtypeStruct:
            dtype = self._dtype if np.issubdtype(leaf.dtype, np.floating) else leaf.dtype
            return jax.ShapeDtypeStruct((*leading, *leaf.shape[len(leading) :]), dtype)

        with self._compiling, jax.enable_x64(self._dtype == np.float64):
            if self._compiled is None:
                whole = jax.tree.map(like, (self._shared, common))
                split = jax.tree.map(lambda leaf: like(leaf, self.width), rows)
                shapes, structure = jax.tree.flatten((*whole, split))
                key = self._function, self._fused, self._mesh, structure, tuple(shapes)
                self._compiled = _compiled(*key)
            return self._compiled

    def _call(self, *arguments: Any) -> Any:
        compiled, is_double = self.compile(*arguments), self._dtype == np.float64
        with jax.enable_x64(is_double):
            result = compiled(
                self._shared, *(arguments if is_double else cast(arguments, self._dtype))
            )
            result = jax.tree.map(np.asarray, result)
        return result if is_double else cast(result, np.float64)


@functools.lru_cache(maxsize=32)
def _compiled(
    function: Callable[..., Any], fused: bool, mesh: Mesh, structure: Any, shapes: tuple
) -> jax.stages.Compiled:
    @exact_products
    def mapped(shared: Any, common: Any, rows: Any) -> Any:
        each = functools.partial(function, shared, common)
        return jax.lax.map(each, rows) if fused else jax.vmap(each)(rows)

    whole, split = PartitionSpec(), PartitionSpec("rows")
    specs = whole, whole, split
    sharded = jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    jitted = jax.jit(sharded, in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs))
    return compiling.compiled(lambda: jitted.lower(*jax.tree.unflatten(structure, shapes)), fused)


def host_threads() -> int:
    """How many calls to keep in flight.

    XLA runs a program of small operations on one core, so a single CPU device needs a thread for
    each core, and two more prepare the next calls. Elsewhere a second thread does that.
    """
    if jax.default_backend() != "cpu" or jax.local_device_count() > 1:
        return 2
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) + 2


def own_rows(table: dict[str, np.ndarray]) -> slice:
    """The rows that this process solves. They are interleaved, so that hard regions are shared."""
    if jax.process_count() > 1:
        digest = [[len(a), zlib.crc32(a.tobytes())] for a in table.values()]
        digests = _from_all(np.array(digest))
        if (digests != digests[0]).any():
            raise InputError("under jax.distributed, every process must pass the same table")
    return slice(jax.process_index(), None, jax.process_count())


def all_rows(own: Tree, count: int) -> Tree:
    """Join the results that each process has for `own_rows`."""
    if (processes := jax.process_count()) == 1 or count == 0:
        return own

    def join(part: np.ndarray) -> np.ndarray:
        padded = np.zeros((-(-count // processes), *part.shape[1:]), part.dtype)
        padded[: len(part)] = part
        return np.concatenate(_from_all(padded).swapaxes(0, 1))[:count]

    return jax.tree.map(join, own)


def _from_all(array: np.ndarray) -> np.ndarray:
    """Each process's array, stacked. It travels as bytes, since a device may lack its type."""
    from jax.experimental import multihost_utils

    stacked = multihost_utils.process_allgather(array.ravel().view(np.uint8))
    return np.array(stacked).view(array.dtype).reshape(-1, *array.shape)
