"""The interior-point method, for programs that are tiny or on which splitting stalls.

It follows the central path of the same homogeneous embedding, by predictor-corrector steps in
the Nesterov-Todd scaling. A step factors a matrix over the columns of A, so it serves small or
sparse programs only. Those are also the ones that stall: a degenerate relaxation can need 10^5
splitting iterations, and needs about 20 of these steps. `advance` takes one on any program, and
`follow` takes many on a tiny one, in compiled code.

Reference: Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmom.admm import kkt
from jaxmom.admm.cones import Cones
from jaxmom.admm.forms import Form
from jaxmom.admm.path import (
    WARM_SHIFTS,
    Path,
    Position,
    Scaling,
    Trial,
    as_diagonal,
    chained,
    join,
    split,
)
from jaxmom.admm.program import Iterate, Program, Residuals, Sparsity
from jaxmom.admm.schur import Schur
from jaxmom.arrays import (
    Array,
    eigh,
    exact_products,
    fusible,
    in_any_instance,
    namespace,
    repeat_while,
    select,
    stored,
    unstack,
    when,
)

TO_BOUNDARY = 0.98
REFINEMENTS = 3
REFINED_FROM = 1e-2  # the gap above which one solve of a system is as good as exact
PATIENCE = 15, 3  # steps without a gain, far from the solution and near it
MAX_STEPS = 70
SHORTEST = 1e-3  # the part of a whole step below which round-off has ended all headway

System = Schur | kkt.SparseSystem


class _Direction(NamedTuple):
    """A search direction, with S and Z in the scaled space."""

    y: Array
    free: Array
    stacks: list[Float[Array, "... 2 count size size"]]
    tau: Array
    kappa: Array


class _Leg(NamedTuple):
    """Each turn of its loop arrives at the trial, and finds the next one if it is `going` on."""

    path: Path
    point: tuple[Array, Array]
    trial: Trial
    first_gap: Array
    steps: Array
    is_moving: Array
    going: Array


@exact_products
def advance(
    sparsity: Sparsity, program: Program, path: Path, steps: Int[Array, "..."]
) -> tuple[Path, Iterate, Bool[Array, "..."]]:
    """One more after `steps`. It also tells whether round-off has ended all headway."""
    xp, cones = namespace(program.c), sparsity.cones
    # A diagonal entry of padding must be positive here, and is hidden from the caller.
    is_empty = sparsity.by_row.sum(xp.ones(len(sparsity.row), program.c.dtype)) == 0
    is_empty &= sparsity.identity
    system = kkt.system_of(sparsity, program) if xp is np else Schur(sparsity, program.a)
    with jax.numpy_rank_promotion("allow"):  # over any batch axes
        padding = is_empty & (program.b == 0)
        filled = replace(program, b=xp.where(padding, 1, program.b))
        here = Position.of(cones, path)
        trial, is_long = _step(cones, system, filled, here, (here.gap < REFINED_FROM).any())
        path, is_inside = trial.reached(path)
    s, z = (xp.where(padding, 0, part) for part in path.point(cones))
    iterate = Iterate(path.y, s, z, path.tau[..., 0])
    found = Residuals.of(sparsity, program, iterate)
    merits = xp.stack([found.error, found.infeasibility, found.unboundedness], axis=-1)
    idle = xp.where((merits < 0.9 * path.least).any(axis=-1), 0, path.idle + 1)
    least = xp.fmin(path.least, merits)
    is_spent = idle >= xp.where(least[..., 0] < 1e-6, PATIENCE[1], PATIENCE[0])
    is_spent |= ~(is_long & is_inside) | (steps + 1 >= MAX_STEPS)
    return replace(path, least=least, idle=idle), iterate, is_spent


@exact_products
def follow(
    form: Form,
    program: Program,
    start: tuple[Path, Iterate],
    steps: Int[Array, ""],
    enough: Callable[[Array, Array], Array],
) -> tuple[Path, Iterate, Int[Array, ""], Bool[Array, ""]]:
    """Steps for one small program, until `enough(first gap, objective)` is above the gap.

    Along the path each residual falls as the gap does, so none is computed. If no step has been
    taken, a rough iterate in `start` gives a warm start. The count of steps comes back too.
    """
    xp, eps, cones = namespace(program.c), float(np.finfo(program.c.dtype).eps), form.sparsity.cones
    stated, (path, rough) = form.stated(program), start
    system = Schur(form.sparsity, stated.a)

    @fusible
    def first_trial() -> Trial:
        given = form.entered(rough.normalized()), WARM_SHIFTS[:: form.sign]
        return Trial.first(form.sparsity, path, *given, steps == 0)

    @fusible
    def arrived(leg: _Leg) -> tuple[_Leg, Position]:
        path, is_inside = leg.trial.reached(leg.path)
        here, is_new = Position.of(cones, path), leg.steps == steps
        gap, objective = (here.gap / path.tau**2)[0], form.sign * (stated.c @ path.y) / path.tau[0]
        is_moving = leg.is_moving & is_inside & (gap > 30 * eps) & (leg.steps < MAX_STEPS)
        is_moving &= (path.tau > eps**0.5 * path.kappa)[0]
        first = xp.where(is_new, gap, leg.first_gap)
        going = is_new | (is_moving & (gap > enough(first, objective)))
        count = xp.where(going, leg.steps + 1, leg.steps)
        return _Leg(path, here.point, leg.trial, first, count, is_moving, going), here

    def turn(leg: _Leg) -> _Leg:
        leg, here = arrived(leg)
        step = functools.partial(_step, cones, system, stated, here, here.gap[0] < eps**0.4)
        trial, is_moving = when(in_any_instance(leg.going), step, (leg.trial, leg.is_moving))
        return leg._replace(trial=trial, is_moving=xp.where(leg.going, is_moving, leg.is_moving))

    @fusible
    def iterate() -> Iterate:
        return form.restored(program, Iterate(leg.path.y, *leg.point, leg.path.tau[0]))

    with jax.numpy_rank_promotion("allow"):
        nowhere, yes = xp.zeros_like(stated.b), xp.array(True)
        leg = _Leg(path, (nowhere, nowhere), first_trial(), nowhere[0], steps, yes, yes)
        leg = repeat_while(lambda leg: leg.going, turn, leg)
        return leg.path, iterate(), leg.steps, ~leg.is_moving


def _step(
    cones: Cones, system: System, program: Program, here: Position, refines: Array
) -> tuple[Trial, Bool[Array, "..."]]:
    """With whether it gets anywhere. Only the factorizations stand outside fused code."""
    xp, path, spectra = namespace(program.c), here.path, [eigh(k.similar) for k in here.stacks]

    @fusible
    def scaled() -> tuple:
        scalings = [k.scaling(*pairs) for k, pairs in zip(here.stacks, spectra, strict=True)]
        given = scalings[0].w[..., 0, 0] ** 2, [k.w for k in scalings[1:]]
        return scalings, system.assemble(*given) if isinstance(system, Schur) else given

    scalings, matrix = scaled()
    solve = functools.partial(_solve, cones, system, system.factor(*matrix), scalings, refines)

    @fusible
    def moved() -> tuple[Trial, Array]:
        d, length = _direction(cones, system, solve, program, here, scalings)
        middles = [
            as_diagonal(k.spectrum[..., None, :, :]) + length[..., None, None, None] * change
            for k, change in zip(scalings, d.stacks, strict=True)
        ]
        old, change = (path.y, path.free, path.tau, path.kappa), (d.y, d.free, d.tau, d.kappa)
        ends = (value + length * slope for value, slope in zip(old, change, strict=True))
        following = Path(tuple(k.bases for k in scalings), *ends, path.least, path.idle)  # type: ignore[call-arg]
        no_shift = xp.zeros((2, 1, 1, 1), length.dtype)
        return Trial(following, middles, no_shift), length[..., 0] > SHORTEST

    return moved()


def _direction(
    cones: Cones,
    system: System,
    solve: Callable[[Array, Array], tuple[Array, Array]],
    program: Program,
    here: Position,
    scalings: list[Scaling],
) -> tuple[_Direction, Float[Array, "... 1"]]:
    """The corrected direction, and how far to follow it.

    Three solves share one loop, so that they compile once: the response to tau, the predictor,
    which follows a direction of zeros, and the corrector, which follows the predictor.
    """
    xp, c, path, (s, z) = namespace(program.c), program.c, here.path, here.point
    tau, kappa, mu = path.tau, path.kappa, here.gap / path.degree
    primal = _scaled(cones, scalings, system.times(path.y) + program.b * tau - s)
    dual, b = system.transpose_times(z) - c * tau, _scaled(cones, scalings, program.b)
    gap = kappa + _dot(c, path.y) + _dot(program.b, z)

    def improved(carry: tuple) -> tuple:
        count, per_tau, d, length = carry
        sigma, changes = (1 - length) ** 3, (unstack(m, axis=-4) for m in d.stacks)
        targets = [
            k.divide(as_diagonal((sigma * mu)[..., None] - k.spectrum**2) - chained(*both))
            for k, both in zip(scalings, changes, strict=True)
        ]
        aimed = (sigma - 1) * dual, join(cones, 0 * path.free, targets) + (sigma - 1) * primal
        found = solve(*select(count == 0, (c, -b), aimed))
        per_tau = select(count == 0, found, per_tau)

        def whole() -> tuple[_Direction, Array]:
            target_tau = sigma * mu - tau * kappa - d.tau * d.kappa
            rest, slope = (_dot(c, y) + _dot(b, z) for y, z in (found, per_tau))
            d_tau = ((sigma - 1) * gap - target_tau / tau - rest) / (slope - kappa / tau)
            dy, dz = (part + d_tau * each for part, each in zip(found, per_tau, strict=True))
            pairs = zip(targets, split(cones, dz), strict=True)
            stacks = [xp.stack([target - m, m], axis=-4) for target, m in pairs]
            d_kappa = (target_tau - kappa * d_tau) / tau
            shortfalls = [*map(Scaling.shortfall, scalings, stacks), -d_tau / tau, -d_kappa / kappa]
            length = 1 / xp.maximum(1, functools.reduce(xp.maximum, shortfalls) / TO_BOUNDARY)
            return _Direction(dy, dz[..., : cones.zero], stacks, d_tau, d_kappa), length

        return count + 1, per_tau, *when(count > 0, whole, (d, length))

    still = _Direction(0 * c, 0 * path.free, [0 * k.bases for k in scalings], 0 * tau, 0 * tau)
    first = 0, (0 * c, 0 * b), still, xp.ones_like(tau)
    return repeat_while(lambda carry: carry[0] < 3, improved, first)[2:]


def _solve(
    cones: Cones,
    system: System,
    factor: kkt.Solve,
    scalings: list[Scaling],
    refines: Array,
    p: Array,
    q: Array,
) -> tuple[Array, Array]:
    """Solve A' z = p, with A y = q on zero rows and z + A y = q on others, for the scaled A."""
    xp, zero, columns = namespace(q), cones.zero, p.shape[-1]

    def refine(carry: tuple) -> tuple:
        count, y, z, image, _ = carry
        missing = system.transpose_times(stored(_scaled(cones, scalings, z, transposed=True))) - p
        change = factor(xp.concatenate([missing, (q - image)[..., :zero]], axis=-1))
        moved = _scaled(cones, scalings, system.times(change[..., :columns]))
        z = z - xp.concatenate([change[..., columns:], moved[..., zero:]], axis=-1)
        is_rough = (_dot(moved, moved) > 1e-12 * _dot(image + moved, image + moved)).any()
        return count + 1, y + change[..., :columns], z, image + moved, is_rough & refines

    z = xp.where(xp.arange(cones.rows) < zero, 0, q)
    first = 0, xp.zeros_like(p), z, xp.zeros_like(q), True
    return repeat_while(lambda carry: carry[-1] & (carry[0] <= REFINEMENTS), refine, first)[1:3]


def _scaled(
    cones: Cones, scalings: list[Scaling], vector: Array, transposed: bool = False
) -> Array:
    sides = [(k.w_transposed, k.w) if transposed else (k.w, k.w_transposed) for k in scalings]
    matrices = [chained(a, m, b) for (a, b), m in zip(sides, split(cones, vector), strict=True)]
    return join(cones, vector[..., : cones.zero], matrices)


def _dot(a: Array, b: Array) -> Array:
    return namespace(a, b).vecdot(a, b)[..., None]
