"""Where a turn of the loop runs. Each executor takes and returns rows in NumPy, in float64."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxmom.admm import Sparsity
from jaxmom.admm.forms import Form
from jaxmom.admm.path import Path
from jaxmom.arrays import blas, each_row, fusion, members_of, tiled, with_members
from jaxmom.engine import policy
from jaxmom.engine.devices import Job, Mapped, device_dtype
from jaxmom.engine.effort import HOST, Effort
from jaxmom.engine.loop import Schedule, iterate
from jaxmom.engine.methods import InteriorPoint, Method, PathFollowing, Splitting, WarmUp
from jaxmom.engine.state import Course, Goal, Iteration, Source, State, Structure, Task
from jaxmom.engine.tuning import TUNING

Rows = tuple[Any, Goal, State]  # with the data of each task
Turn = tuple[State, Course | None]  # with what the data have led to, unless they were tasks
Steps = tuple[int, int]


@dataclass(frozen=True)
class Interpreted:
    """In NumPy, which starts at once."""

    name = HOST

    def __call__(self, schedule: Schedule, source: Source, rows: Rows, steps: Steps) -> Turn:
        sparsity, count = source.structure.sparsity, len(rows[2].done)
        method = schedule[min(steps[0], len(schedule) - 1)]
        is_interior = isinstance(method, InteriorPoint)
        # Warm-ups, conjugate gradients and the binding of parameters take one instance at a time.
        is_batched = count > 1 and sparsity.is_factored and not isinstance(method, WarmUp)
        size = sparsity.columns // 3 if is_interior else sparsity.cones.largest
        with np.errstate(all="ignore"), blas.for_size(size, method.is_scipys):
            if is_interior or (is_batched and isinstance(source, Structure)):
                return _turn(schedule, source, steps, rows)
            return each_row(functools.partial(_turn, schedule, source, steps), rows[2].done, rows)


@dataclass(frozen=True)
class Compiled:
    """The whole loop as one program, on some devices."""

    mapped: Mapped

    @property
    def name(self) -> str:
        return self.mapped.name

    def __call__(self, schedule: Schedule, source: Source, rows: Rows, steps: Steps) -> Turn:
        return self.mapped(_turn, schedule, source, steps, rows)


@dataclass(frozen=True)
class Paired(Compiled):
    """The central path as a second program, which takes turns with one for all the rest.

    Tracing and XLA's own passes keep only one core busy, so two halves are ready a third sooner.
    """

    def __call__(self, schedule: Schedule, source: Source, rows: Rows, steps: Steps) -> Turn:
        (data, goal, _), rest, method = rows, schedule[:-1], schedule[-1]
        form, first = source.structure.form, max(steps[0], len(rest))
        if form is None or not isinstance(method, PathFollowing):
            return super().__call__(schedule, source, rows, steps)

        def example() -> Job:
            with np.errstate(all="ignore"):
                course = members_of(Course.of(source.task(members_of(data, 0))), None)
            moving = _on_the_path(form, members_of(rows[2].moving, [0]))
            return Job(_follow, method, form, (), (course, goal.tol[:1], moving))

        turn = functools.partial(self.mapped, _turn, rest, source)
        state, courses = turn((steps[0], min(steps[1], first)), rows, beside=example)
        members = np.flatnonzero(~state.done)
        moving = _on_the_path(form, members_of(state.moving, members))
        for _ in range(first, steps[1]):
            if not len(members):
                break
            course, (*given, before) = members_of((courses, (data, goal, state)), members)
            moving = self.mapped(_follow, method, form, (), (course, goal.tol[members], moving))
            after = turn((0, 1), (*given, replace(before, moving=replace(moving, path=None))))[0]
            state = with_members(state, members, after)
            moving = replace(after.moving, path=moving.path)
            members, moving = members_of((members, moving), ~after.done)
        return state, courses


@dataclass(frozen=True)
class Divided:
    """Only the method is compiled, and another executor looks at its iterates.

    That compiles far sooner. It also lets a device without float64 iterate, while the bound is
    taken on the host and trusts none of the device's arithmetic.
    """

    mapped: Mapped
    looker: Interpreted | Compiled

    @property
    def name(self) -> str:
        return self.mapped.name

    def __call__(self, schedule: Schedule, source: Source, rows: Rows, steps: Steps) -> Turn:
        """It takes one step."""
        (data, goal, state), method = rows, schedule[min(steps[0], len(schedule) - 1)]
        sparsity, look = (
            source.structure.sparsity,
            functools.partial(self.looker, (Method(),), source),
        )
        if isinstance(method, WarmUp | Splitting):
            task: Any = data if source is source.structure else look(rows, (0, 0))[1]
            moving = self.mapped(_advance, method, sparsity, (), (task.program, goal, state.moving))
            if self.mapped.dtype != np.float64:  # the bound needs z in its cone to more digits
                z = sparsity.cones.project_dual(moving.iterate.z)
                moving = replace(moving, iterate=replace(moving.iterate, z=z))
            return look((data, goal, replace(state, moving=moving)), (0, 1))
        return look(rows, (0, 1))


Executor = Interpreted | Compiled | Divided


def choose(source: Source, method: Method, width: int, effort: Effort) -> Executor:
    """Without a device, a shape runs in NumPy until compiling it would have saved that time."""
    structure, devices = source.structure, effort.device
    if devices == HOST:
        return Interpreted()
    if devices is None:
        if not _has_paid(source, method, width, effort):
            return Interpreted()
        if jax.default_backend() == "cpu":
            return _on_the_cpu(source, width, effort)
        devices = tuple(jax.local_devices())
    if isinstance(method, InteriorPoint) and _interior_width(structure.sparsity) < 1:
        return Interpreted()
    most = max(TUNING.under_way // structure.sparsity.cones.rows, 1)
    if isinstance(method, InteriorPoint):
        most = min(most, _interior_width(structure.sparsity))
    bucket, dtype = _bucket(-(-width // len(devices)), most), device_dtype(devices[0])
    mapped = Mapped(devices, bucket, dtype, waiting=effort.waiting)
    if dtype == np.float64:
        return Compiled(mapped)
    if type(method) not in (Method, WarmUp, Splitting):  # the others need float64
        return Interpreted()
    host = Mapped(tuple(jax.local_devices(backend="cpu")), min(bucket, 64), np.float64)
    return Divided(mapped, Interpreted() if structure.rounding is None else Compiled(host))


def has_float64(effort: Effort) -> bool:
    """Whether any device that `choose` may take has it."""
    devices = jax.local_devices() if effort.device is None else effort.device
    return devices == HOST or device_dtype(devices[0]) == np.float64


def note_loss(source: Source, method: Method, width: int, iterations: int) -> None:
    """Count what some iterations in NumPy have lost against compiled ones."""
    sparsity, is_cpu = source.structure.sparsity, jax.default_backend() == "cpu"
    if is_cpu and isinstance(method, WarmUp):  # only splitting would be compiled
        return
    # On a CPU, compiled code is no faster on large blocks, which are LAPACK's work either way.
    share = 0.05 if is_cpu and sparsity.cones.largest > TUNING.max_fused_block else 0.7
    each = TUNING.interpretation + share * width * policy.iteration_seconds(sparsity)
    _losses(source, width)[0] += iterations * each


def _has_paid(source: Source, method: Method, width: int, effort: Effort) -> bool:
    sparsity, is_table = source.structure.sparsity, source is not source.structure
    if is_table:  # its rows are known, so their loss is counted before it is made
        losses = _losses(source, 0)
        losses[0] += width * (TUNING.interpreted_row + 50 * policy.iteration_seconds(sparsity))
        return losses[0] > TUNING.compilation / 2
    if jax.default_backend() != "cpu":
        ahead = policy.interior_seconds(sparsity, width) if isinstance(method, InteriorPoint) else 0
        ahead += 50 * width * policy.iteration_seconds(sparsity)
        return _losses(source, width)[0] + ahead > TUNING.full_compilation
    is_slow = not (sparsity.is_factored or width == 1)  # a batch of conjugate gradient solves
    has_paid = effort.warm or is_slow or _losses(source, width)[0] > TUNING.compilation
    return isinstance(method, Splitting) and has_paid


def in_turn(structure: Structure, devices: tuple, effort: Effort, width: int = 0) -> Mapped:
    """Each core of a CPU takes its instances one after another, so none waits for a straggler."""
    width = width or min(max(TUNING.cpu_call // structure.sparsity.cones.rows, 1), 128)
    fused = may_fuse(structure)
    return Mapped(devices, width, np.float64, in_turn=True, fused=fused, waiting=effort.waiting)


def may_fuse(structure: Structure) -> bool:
    cones = structure.sparsity.cones
    is_small = cones.largest <= TUNING.max_fused_block and cones.rows <= TUNING.max_fused_rows
    return is_small and fusion.is_available()


def _on_the_cpu(source: Source, width: int, effort: Effort) -> Executor:
    structure, devices = source.structure, tuple(jax.local_devices())
    if source is not structure:
        return Paired(in_turn(structure, devices, effort))
    mapped = in_turn(structure, devices[:1], effort, width)
    return Compiled(mapped) if structure.layout is None else Divided(mapped, Interpreted())


def _bucket(count: int, most: int) -> int:
    """A power of 4, so that batches of all sizes share a few compilations.

    Two calls are better than one that is more than half padding.
    """
    count = -(-count // 2)
    return min(4 ** -(-(count - 1).bit_length() // 2), 1 << (most.bit_length() - 1), 4096)


def _interior_width(sparsity: Sparsity) -> int:
    """How many programs a device can factor at once. It holds each A as a dense matrix."""
    return TUNING.device_entries // (4 * sparsity.cones.rows * sparsity.columns)


def _losses(source: Source, width: int) -> list[float]:
    return _ledger(_shape(source.structure.sparsity), width)


@functools.lru_cache(maxsize=64)
def _ledger(shape: Any, width: int) -> list[float]:
    return [0.0]


@functools.lru_cache(maxsize=4)
def _shape(sparsity: Sparsity) -> Any:
    """What compiled code depends on."""
    leaves, structure = jax.tree.flatten(sparsity)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


def _turn(schedule: Schedule, source: Source, steps: Steps, row: Rows) -> Turn:
    task = source.task(row[0])
    state = iterate(schedule, source.structure, task, *row[1:], steps)
    return state, None if source is source.structure else Course.of(task)


def _on_the_path(form: Form, moving: Iteration) -> Iteration:
    return replace(moving, path=tiled(Path.start(form.sparsity, ()), len(moving.in_cone)))


def _follow(method: PathFollowing, form: Form, _: tuple, row: tuple) -> Iteration:
    return method.follow(form, *row)


def _advance(method: Method, sparsity: Sparsity, _: tuple, row: tuple) -> Iteration:
    program, goal, moving = row
    linear = functools.partial(moving.metric.linear, sparsity, program.a)
    return method.advance(Structure(sparsity, moving.metric), Task(program), linear, goal, moving)
