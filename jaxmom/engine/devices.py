"""Runs a function of one instance over many rows, on some devices and across processes."""

from __future__ import annotations

import functools
import os
import threading
import zlib
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmom import stopping
from jaxmom.arrays import Tree, blas, exact_products, fusible, joined, members_of
from jaxmom.compat import enable_x64
from jaxmom.engine import compiling
from jaxmom.engine.packing import Packed
from jaxmom.errors import InputError
from jaxmom.relax.table import ByKey

_compiling = threading.Lock()  # threads share one compilation


@dataclass(frozen=True)
class Mapped:
    """Calls `function(static, shared, common, row)` on NumPy rows, in calls of one shape.

    Each device takes `width` rows of a call and works alone, on all together under `vmap` or on
    each `in_turn`. `shared` stays on the devices, and `common` is a few integers for all rows.
    Floats are converted to `dtype` and back to float64. If the devices belong to several
    processes, each takes its share of the rows and gets all the results.
    """

    devices: tuple[Any, ...]
    width: int
    dtype: type
    in_turn: bool = False
    fused: bool = False
    waiting: Callable[[], None] = field(default=lambda: None, compare=False)

    @property
    def name(self) -> str:
        more = f" and {len(self.devices) - 1} more" * (len(self.devices) > 1)
        return f"{self.devices[0].platform}:{self.devices[0].id}{more}"

    def __call__(
        self, function: Callable[..., Any], static: Hashable, shared: Any, common: Any, rows: Any
    ) -> Any:
        count = len(jax.tree.leaves(rows)[0])
        local = tuple(d for d in self.devices if d.process_index == jax.process_index())
        if len(local) < len(self.devices):
            own = np.arange(-(-count // jax.process_count())) * jax.process_count()
            own = (own + jax.process_index()).clip(max=count - 1)
            here = Mapped(local, self.width, self.dtype, self.in_turn, self.fused, self.waiting)
            return all_rows(here(function, static, shared, common, members_of(rows, own)), count)

        width, is_double = self.width * len(local), self.dtype == np.float64
        shared, abstract = _placed(shared, local, self.dtype)
        packed, common = Packed.of(rows, self.dtype), np.array(common, np.int32)
        columns = packed.floats.shape[1], packed.others.shape[1]
        given = _arguments(
            common.shape, width, columns, self.dtype, packed.structure, packed.leaves
        )
        key = self, function, static, abstract, given
        program = _programs.get(key) or stopping.abandonable(lambda: _compile(key), self.waiting)

        def call(first: int) -> Packed:
            # The last call is filled up with copies of a row, which take no longer than it does.
            last = first + width
            rows = (
                slice(first, last) if last <= count else np.arange(first, last).clip(max=count - 1)
            )
            part = packed if width == count else members_of(packed, rows)
            with enable_x64(is_double):
                result = program(shared, common, part)
                floats, others = np.array(result.floats, float), np.array(result.others)
                return Packed(floats, others, result.structure, result.leaves)

        if width == count:
            return call(0).unpacked()
        results = _side_by_side(call, range(0, count, width), local)
        return members_of(joined(*results), slice(count)).unpacked()


def device_dtype(device: Any) -> type:
    """The widest floating-point type that a device has."""
    return np.float64 if device.platform in ("cpu", "gpu") else np.float32


_abstract = functools.lru_cache(maxsize=256)(jax.ShapeDtypeStruct)


@functools.lru_cache(maxsize=64)
def _arguments(common: tuple, width: int, columns: tuple, dtype: type, *layout: Any) -> tuple:
    """The structure and the shapes of what a call passes, besides the shared part."""
    floats, others = map(_abstract, ((width, k) for k in columns), (dtype, np.int32))
    shapes, structure = jax.tree.flatten(
        (_abstract(common, np.int32), Packed(floats, others, *layout))
    )
    return structure, tuple(shapes)


class _Programs(dict):
    """The latest compiled programs, by all that they depend on."""

    def __setitem__(self, key: Any, program: Any) -> None:
        if len(self) >= 64:
            del self[next(iter(self))]
        super().__setitem__(key, program)


_programs = _Programs()


def _compile(key: tuple) -> jax.stages.Compiled:
    mapped = key[0]
    with _compiling, enable_x64(mapped.dtype == np.float64):
        if key not in _programs:
            _programs[key] = compiling.compiled(lambda: traced(*key).lower(), mapped.fused)
        return _programs[key]


def traced(
    mapped: Mapped, function: Callable[..., Any], static: Hashable, shared: ByKey, rest: tuple
) -> jax.stages.Traced:
    @exact_products
    def on_one_device(shared: Any, common: Any, packed: Packed) -> Packed:
        each = functools.partial(function, static, shared, tuple(common))
        if not mapped.in_turn:
            return Packed.of(jax.vmap(each)(packed.unpacked()), mapped.dtype)

        def in_turn(row: Packed) -> Packed:
            """Rows stay packed outside, or each leaf would take four routines of its own."""
            result = each(fusible(lambda: members_of(members_of(row, None).unpacked(), 0))())
            return fusible(
                lambda: members_of(Packed.of(members_of(result, None), mapped.dtype), 0)
            )()

        return jax.lax.map(in_turn, packed)

    mesh, whole, split = _mesh(mapped.devices), PartitionSpec(), PartitionSpec("rows")
    specs = whole, whole, split
    sharded = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
    )
    jitted = jax.jit(sharded, in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs))
    return jitted.trace(shared.item, *jax.tree.unflatten(*rest))


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("rows",))


@functools.lru_cache(maxsize=8)
def _placed(shared: Any, devices: tuple[Any, ...], dtype: type) -> tuple[Any, ByKey]:
    """With its shapes and types."""
    # Within a user's trace, the cache would keep tracers.
    with enable_x64(dtype == np.float64), jax.ensure_compile_time_eval():
        placed = jax.device_put(shared, NamedSharding(_mesh(devices), PartitionSpec()))
    leaves, structure = jax.tree.flatten(placed)
    kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    abstract = jax.tree.unflatten(structure, [_abstract(*kind) for kind in kinds])
    return placed, ByKey(abstract, (structure, kinds))


def _side_by_side(call: Callable[[int], Any], firsts: range, devices: tuple[Any, ...]) -> list[Any]:
    """Keeps several calls in flight.

    XLA runs a program of small operations on one core, so a single CPU device needs a thread for
    each core, and two more prepare the next calls. Elsewhere a second thread does that.
    """
    if len(firsts) == 1:
        return [call(0)]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    is_one_cpu = devices[0].platform == "cpu" and len(devices) == 1
    threads = ThreadPoolExecutor((cores or 1) + 2 if is_one_cpu else 2)
    try:
        with blas.for_size(1):
            futures = [threads.submit(call, first) for first in firsts]
            while wait(futures, stopping.POLL).not_done:
                pass
        return [future.result() for future in futures]
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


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
