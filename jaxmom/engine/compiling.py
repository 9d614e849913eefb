"""Compiles the programs that we run ourselves, with the options that suit them."""

from __future__ import annotations

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.extend import source_info_util

from jaxmom.arrays import fusion

# The older emitters compile in three quarters of the time, to code that is as fast.
OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# Under these settings JAX may run the operations of a program one by one.
PIECEWISE = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs", "eager_constant_folding"

_tracing = threading.Lock()  # so that XLA gets one program while Python is still at the next


def compiled(lower: Callable[[], jax.stages.Lowered], fused: bool) -> jax.stages.Compiled:
    """`lower` traces the program. If XLA cannot fuse it, it is traced again as usual."""

    def program(options: dict[str, Any]) -> jax.stages.Compiled:
        with _tracing, _in_haste():
            lowered = lower()
        return _with_options(lowered, options)[0]

    if fused:
        with contextlib.suppress(jax.errors.JaxRuntimeError), fusion.allowed():
            return program(fusion.OPTIONS | OPTIONS)
    return program(OPTIONS)


class Jitted:
    """`jax.jit` for a function of one instance that users call, perhaps under `vmap`.

    JAX takes options only for an outermost program. Where this is one, on a single CPU, it gets
    those of `compiled`, and a fused one takes its instances in turn.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._inner, self._fuses = jax.jit(function), True
        self._outermost = functools.cache(self._jit)

    def __call__(self, *arguments: Any, fused: bool) -> Any:
        # The rules of `vmap` make the mesh explicit, and would trace all again if it were not.
        with _in_haste(), jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            if not (_is_one_cpu() and _is_outermost()):
                return self._inner(*arguments)
            if fused and self._fuses:
                with contextlib.suppress(jax.errors.JaxRuntimeError), fusion.allowed():
                    return self._outermost(True)(*arguments)
                self._fuses = False  # or each call would try again
            return self._outermost(False)(*arguments)

    def _jit(self, fused: bool) -> Callable[..., Any]:
        @sequential_vmap
        def in_turn(*arguments: Any) -> Any:
            return self._inner(*arguments)

        wanted = fusion.OPTIONS | OPTIONS if fused else OPTIONS
        options = _with_options(jax.jit(lambda: ()).lower(), wanted)[1]
        return jax.jit(in_turn if fused else self._inner, compiler_options=options)


def _is_one_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _is_outermost() -> bool:
    """Whether a `jit` that is called now runs whole, and is no part of another program."""
    if any(map(jax.config.values.get, PIECEWISE)):
        return False
    return not isinstance(jax.lax.optimization_barrier(np.int32(0)), jax.core.Tracer)


@contextlib.contextmanager
def _in_haste() -> Iterator[None]:
    """Without a traceback for each operation, and without collections, which would free little.

    Together they are a third of the time to trace and lower a large program.
    """
    collects = gc.isenabled()
    gc.disable()
    try:
        with source_info_util.user_context(source_info_util.current().traceback):
            yield
    finally:
        if collects:
            gc.enable()


def _with_options(lowered: jax.stages.Lowered, options: dict) -> tuple[jax.stages.Compiled, dict]:
    """With those that XLA has taken. They come and go with its versions."""
    try:
        return lowered.compile(options), options
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _with_options(lowered, known)
