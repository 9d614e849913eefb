"""From the state of a search to a result, with a message that says what to try next."""

from __future__ import annotations

import functools
import itertools
from dataclasses import replace

import numpy as np

from jaxmom.certify.points import is_exactly_feasible
from jaxmom.certify.rays import Curve
from jaxmom.engine.effort import Effort
from jaxmom.model import Polynomial, Problem, Symbol, total
from jaxmom.model.lifted import Lifted, as_written
from jaxmom.search.multistart import obvious_points
from jaxmom.search.relaxation import Relaxation
from jaxmom.search.result import SHOWN_VARIABLES, Result
from jaxmom.search.search import Search
from jaxmom.search.written import COMPLETE, without_helpers

EMPTY = "No point satisfies the constraints."
MEETS = "The bound meets a checked point."


def without_search(problem: Problem, effort: Effort, is_empty: bool) -> Result:
    """The result if presolve has found no point feasible, or was stopped."""
    return Result(
        status="infeasible" if is_empty else "unknown",
        bound=problem.sign * (np.inf if is_empty else -np.inf),
        value=np.nan,
        solutions=np.zeros((0, len(problem.symbols))),
        variables=problem.variables,
        rigorous=is_empty,
        order=0,
        seconds=effort.seconds,
        message=EMPTY if is_empty else f"{early_end(effort)} Try a longer time limit.",
        complete=is_empty,
    )


def with_obvious_point(result: Result, problem: Problem, tol: float) -> Result:
    """A result that lacks a point gets one that needs no search, if that is feasible."""
    if result.status not in ("bound", "unknown"):
        return result
    checks = ((problem.check(x), x) for x in obvious_points(problem))
    found = [(c.value, x) for c, x in checks if c.feasible and is_exactly_feasible(problem, x)]
    if not found:
        return result
    value, x = min(found, key=lambda pair: problem.sign * pair[0])
    bound = problem.sign * min(problem.sign * result.bound, problem.sign * value)
    bound = bound if problem.sense else value
    result = replace(result, status="feasible", value=value, bound=bound, solutions=x[None])
    return replace(result, status="optimal", message=MEETS) if result.gap <= tol else result


def proved_within(reach: float) -> str:
    """What a bound that is not rigorous rests on."""
    return (
        f"The bound is proved where no variable without bounds is larger than {reach:.3g} in size, "
        "and rests on convergence alone beyond. Bound the variables for a rigorous one."
    )


def result_of(search: Search) -> Result:
    gap, presolved, settings = search.gap, search.presolved, search.settings
    explorer, tree = search.explorer, search.brancher.tree
    if gap.closed and not (gap.rigorous or explorer.has_looked_far or settings.all_solutions):
        gap = gap.only_proved()  # the time ran out before the search that might have voided it
    problem, points, bound = presolved.problem, search.incumbent.points, gap.bound
    if explorer.ray:
        status, bound, points = "unbounded", -np.inf, points[:0]
        own = {s: explorer.ray[s] for s in as_written(problem).symbols if s in explorer.ray}
        message = f"The objective improves for ever along {curve_text(own)}."
    elif gap.value == np.inf and gap.proved == np.inf:
        status, message = "infeasible", EMPTY
    elif gap.closed:
        status, message = "optimal", _closed(search)
    else:
        status = "feasible" if len(points) else "bound" if bound > -np.inf else "unknown"
        status = "unknown" if status == "bound" and not problem.sense else status
        message = search.obstacle or f"{_stop(search)} {_advice(search)}"
    if np.isfinite(bound) and not gap.rigorous:
        message += f" {proved_within(gap.reach)}"
    order = search.level.order if search.level else 0
    shared = "tighten", "sparse", "epigraph", "rank_tol", "pivot_tol"
    options = {name: getattr(settings, name) for name in shared}
    # Moments and certificates are in the user's own coordinates.
    relaxed = problem.written if isinstance(problem, Lifted) and problem.is_shifted else problem
    result = Result(
        status=status,
        bound=problem.sign * float(bound) + 0.0,
        value=problem.sign * gap.value + 0.0 if len(points) else np.nan,
        solutions=presolved.restore(points) + 0.0,
        variables=problem.variables,
        rigorous=bool(gap.rigorous and bound > -np.inf) or status == "unbounded",
        order=order,
        seconds=search.effort.seconds,
        message=message,
        complete=status == "infeasible" or (status == "optimal" and _is_complete(search)),
        boxes=search.race.boxes + (tree.boxes if tree else 0),
        history=tuple(search.history),
        device=search.effort.ran_on,
        _reach=np.inf if gap.rigorous else gap.reach,
        _ray=explorer.ray,
        _relax=functools.partial(Relaxation, relaxed, order or None, **options),
    )
    return without_helpers(result, problem)


def describe(search: Search) -> str:
    """The line of progress."""
    gap, sign = search.gap, search.presolved.problem.sign
    relative = (gap.value - gap.bound) / max(1, abs(gap.value))
    parts = [f"order {search.level.order if search.level else 0}"]
    parts += [f"bound {sign * gap.bound:.7g}", f"best {sign * gap.value:.7g}"]
    parts += [f"gap {relative:.1e}"] if np.isfinite(relative) else []
    parts += [f"{tree.open} open boxes"] if (tree := search.brancher.tree) else []
    return ", ".join([*parts, f"{max(0, search.effort.remaining):.0f} s left"])


def _is_complete(search: Search) -> bool:
    dropped, incumbent = search.presolved.dropped_free_variable, search.incumbent
    return bool(search.complete and not (dropped or incumbent.continuum or incumbent.overflows))


def _closed(search: Search) -> str:
    has_objective = search.presolved.problem.sense is not None
    parts = [MEETS if has_objective else "Each point was checked."]
    if _is_complete(search):
        parts.append(COMPLETE)
    elif search.incumbent.overflows:
        parts.append(f"There are more solutions than these {len(search.incumbent.points)}.")
    elif search.settings.all_solutions:
        endless = search.incumbent.continuum or search.presolved.dropped_free_variable
        parts.append("The solutions are not all isolated." if endless else "There may be others.")
    return " ".join(parts)


def early_end(effort: Effort) -> str:
    return "The solve was interrupted." if effort.interrupted else "The time limit was reached."


def _stop(search: Search) -> str:
    level, order = search.level, search.settings.order
    if search.too_large:
        return "Even the least relaxation would not fit in memory."
    if search.effort.remaining <= 0:
        return early_end(search.effort)
    if search.gap.at_round_off:
        return "The gap is down to the round-off in the objective's terms, which nearly cancel."
    if level and level.run.solved.unbounded[0]:
        return f"The relaxation of order {level.order} is unbounded, though the problem may not be."
    if level and level.run.solved.infeasible[0]:
        return "The problem looks infeasible, but the certificate does not pass its check."
    if search.brancher.tree and not search.brancher.tree.open:
        return "The boxes are down to round-off, and the gap is still open."
    if order:
        return f"The relaxation of order {order} leaves the gap open."
    return "Higher orders gain nothing, or would not fit in the time and memory that are left."


def _advice(search: Search) -> str:
    settings, symbols = search.settings, search.presolved.standard.symbols
    if search.gap.at_round_off:
        return "Try a looser tolerance, or shift the variables so that the optimum is near 0."
    ideas = ["new variables for parts of long products"] * bool(search.too_large)
    unbounded = (symbols[k].name for k in np.flatnonzero(~search.box.finite))
    written = as_written(search.presolved.problem).variables
    if names := [name for name in unbounded if name in written]:
        ideas.append(f"bounds on {', '.join(names[:4])}{' and others' * (len(names) > 4)}")
    ideas += ["a higher order or none"] if settings.order else []
    ideas += [] if settings.tighten else ["tightening"]
    ideas += [] if settings.branch else ["branching"]
    ideas += [] if settings.order else ["a longer time limit", "a looser tolerance"]
    return f"Try {', or '.join(ideas[:3])}."


def curve_text(curve: Curve) -> str:
    t = Polynomial.of(Symbol("t"))
    parts = [
        f"{symbol.name} = {total(float(c) * t**power for power, (c, _) in series.items())}"
        for symbol, series in itertools.islice(curve.items(), SHOWN_VARIABLES)
    ]
    more = ", ..." * (len(curve) > SHOWN_VARIABLES)
    return f"the feasible curve {', '.join(parts)}{more}, as t grows"
