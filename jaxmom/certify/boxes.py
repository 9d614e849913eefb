"""Bounds on the variables that propagation cannot see. All are rounded outward."""

from __future__ import annotations

import math
import time
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxmom.admm.simplex import Simplex
from jaxmom.certify.linear import Programs, least_products
from jaxmom.relax import monomials as mono
from jaxmom.relax.system import Box, System
from jaxmom.relax.table import Numbers

MAX_LINEAR_WORK = 2_000_000  # nonzeros in all the linear programs together
MAX_QUADRIC = 500  # variables
MAX_DENOMINATOR = 10**6  # of multipliers that may cancel whole coefficients exactly


def ellipsoid_bounds(system: System, numbers: Numbers) -> Box:
    """The box around each strictly concave quadratic inequality, and each such equality."""
    table = system.table
    lower, upper = np.full(system.n, -np.inf), np.full(system.n, np.inf)
    quadrics = np.flatnonzero(table.degrees()[system.constraints] == 2) + system.constraints.start
    for start, stop in np.searchsorted(table.owner, quadrics[:, None] + [0, 1]):
        factors = np.append(table.monomials[start:stop, :2], [-1])
        variables, places = np.unique(factors, return_inverse=True)
        if len(variables) > MAX_QUADRIC:
            continue
        form, errors = np.zeros((2, len(variables), len(variables)))
        for matrix, entries in ((form, numbers.values), (errors, numbers.errors)):
            matrix[tuple(places[:-1].reshape(-1, 2).T)] = entries[start:stop] / 2
            matrix += matrix.T.copy()
        if system.is_equality[table.owner[start] - system.constraints.start] and form[1, 1] > 0:
            form = -form
        # By the inequality of means, each error is at most one on the diagonal, in any units.
        weights = np.sqrt(abs(np.diag(form)) + errors.sum(axis=1) + 1e-300)
        form += np.diag(weights * (errors @ (1 / weights)) * (1 + 1e-9))
        if (np.diag(form)[1:] >= 0).any():
            continue
        unit = (-np.diag(form)[1:]) ** -0.5
        values, vectors = np.linalg.eigh(-form[1:, 1:] * unit * unit[:, None])
        if values[0] < 1e-8:
            continue
        inverse = (vectors / values) @ vectors.T * unit * unit[:, None]
        center, error = inverse @ form[0, 1:], 1e-14 * len(values) / values[0]
        level = form[0, 0] + form[0, 1:] @ center
        level += error * (abs(form[0, 0]) + abs(form[0, 1:]) @ abs(center))
        reach = np.sqrt(max(level, 0) * np.diag(inverse)) * (1 + error)
        reach += error * unit * np.linalg.norm(center / unit)
        lower[variables[1:]] = np.maximum(lower[variables[1:]], center - reach)
        upper[variables[1:]] = np.minimum(upper[variables[1:]], center + reach)
    return Box(lower, upper)


class LinearRows(NamedTuple):
    """`matrix @ x + offset >= 0`, for some matrix within the errors."""

    matrix: scipy.sparse.csr_array
    errors: scipy.sparse.csr_array
    offset: np.ndarray

    @staticmethod
    def of(system: System, numbers: Numbers, cutoff: float = np.inf) -> LinearRows:
        """The linear constraints, and that a linear objective is at most `cutoff`.

        An equality is two rows. Powers of 2 scale each, which rounds nothing.
        """
        table, is_linear = system.table, system.table.degrees() == 1
        is_linear[: system.constraints.start] = False
        is_linear[0] = cutoff < np.inf and system.fractions == 1 and table.degrees()[0] == 1
        linear = np.flatnonzero(is_linear)
        row, term = table.terms_of(linear)
        places, shape = (row, table.monomials[term, 0] + 1), (len(linear), system.n + 1)
        largest = np.zeros(len(linear))
        np.maximum.at(largest, row, abs(numbers.values[term]) * (places[1] > 0))
        scales = np.ldexp(1.0, -np.frexp(largest)[1])
        a, e = (
            scipy.sparse.csr_array((part[term] * scales[row], places), shape)
            for part in (numbers.values, numbers.errors)
        )
        above, below = (
            linear > 0,
            (linear == 0) | (linear >= table.count - system.is_equality.sum()),
        )
        level = np.append(
            np.zeros(above.sum()), np.where(linear == 0, cutoff, 0)[below] * scales[below]
        )
        a, e = (
            scipy.sparse.vstack(rows, "csr")
            for rows in ([a[above], -a[below]], [e[above], e[below]])
        )
        constant, error = (part[:, [0]].toarray().ravel() for part in (a, e))
        error += np.finfo(float).eps * np.where(level != 0, abs(level) + abs(constant), 0)
        return LinearRows(a[:, 1:], e[:, 1:], constant + level + error)

    @staticmethod
    def first_of(programs: Programs) -> LinearRows:
        """The rows of the first program of a batch that are not void."""
        pattern, offset = programs.pattern, programs.offset[0]
        row = np.append(np.flatnonzero(offset < np.inf), np.flatnonzero(pattern.is_equality))
        sign = np.where(np.arange(len(row)) < np.count_nonzero(offset < np.inf), 1.0, -1.0)
        shape = len(offset), pattern.columns
        a, e = (
            scipy.sparse.csr_array((part, pattern.column, pattern.starts), shape)[row]
            for part in (programs.entries[0], programs.entry_errors)
        )
        error = programs.offset_errors[row] + 2 * np.finfo(float).eps * abs(offset[row])
        return LinearRows((a * sign[:, None]).tocsr(), e, sign * offset[row] + error)

    def bounds(self, costs: np.ndarray, multipliers: np.ndarray, box: Box) -> np.ndarray:
        """Below each `cost @ x` on the box and the rows (Neumaier and Shcherbina, 2004)."""
        residual, error, eps = self._residual(costs, multipliers)
        terms = least_products(residual, error, box)
        for k in np.flatnonzero(np.isinf(terms).any(axis=1) & multipliers.any(axis=1)):
            if self._cancels(costs[k], multipliers[k], is_open := np.isinf(terms[k])):
                # The exact multipliers are as near to these as `eps` allows for.
                terms[k, is_open] = 0
        addends = np.hstack([terms, -multipliers * self.offset])
        return addends.sum(axis=1) - 2 * eps * abs(addends).sum(axis=1)

    def drift(self, costs: np.ndarray, multipliers: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The most that `bounds` lose if the lower, then the upper sides move out by `moves`."""
        residual, error, _ = self._residual(costs, multipliers)
        return np.maximum(np.hstack([error + residual, error - residual]), 0) @ moves

    def _residual(self, costs: np.ndarray, multipliers: np.ndarray) -> tuple:
        """What the multipliers leave of each cost, its error, and the round-off of a sum."""
        eps = (sum(self.matrix.shape) + 4) * np.finfo(float).eps
        error = multipliers @ (eps * abs(self.matrix) + (1 + eps) * self.errors)
        return costs - multipliers @ self.matrix, error, eps

    def _cancels(self, cost: np.ndarray, multipliers: np.ndarray, columns: np.ndarray) -> bool:
        """Whether simple fractions within round-off of the multipliers leave no residual there."""
        used = np.flatnonzero(multipliers)
        if self.errors[used][:, columns].count_nonzero():
            return False
        exact = [Fraction(m).limit_denominator(MAX_DENOMINATOR) for m in multipliers[used]]
        if any(abs(e - m) > 2 * math.ulp(m) for e, m in zip(exact, multipliers[used], strict=True)):
            return False
        sums = list(map(Fraction, cost[columns]))
        for i, j, entry in zip(*scipy.sparse.find(self.matrix[used][:, columns]), strict=True):
            sums[j] -= exact[i] * Fraction(entry)
        return not any(sums)


def linear_bounds(
    system: System, numbers: Numbers, box: Box, deadline: float, cutoff: float = np.inf
) -> Box:
    """The box of the linear constraints, and of a linear objective that is at most `cutoff`."""
    table = system.table
    coupling = (table.degrees() == 1) & (table.by_owner.sum(1.0 * (table.monomials[:, 0] >= 0)) > 1)
    if np.count_nonzero(coupling[system.constraints]) < 2 - (
        system.is_equality.any() or cutoff < np.inf
    ):
        return box
    matrix, errors, offset = LinearRows.of(system, numbers, cutoff)
    variables = np.union1d(matrix.nonzero()[1], errors.nonzero()[1])
    if not 0 < 2 * len(variables) * matrix.nnz <= MAX_LINEAR_WORK:
        return box
    rows = LinearRows(matrix[:, variables], errors[:, variables], offset)
    within = tightened(rows, box[variables], np.arange(len(variables)), deadline)
    found = Box(box.lower.copy(), box.upper.copy())
    found.lower[variables], found.upper[variables] = within.lower, within.upper
    return found


def tightened(rows: LinearRows, box: Box, variables: np.ndarray, deadline: float) -> Box:
    """Minimize and maximize some variables over the rows, with HiGHS.

    The optima are widened into a trial box, and the multipliers must then prove, in our own
    arithmetic, that no feasible point of that box touches its new sides. As those sides move out,
    each proof must lose ground more slowly than its own side does. Then no feasible point is on
    the edge of any larger box either, so all lie inside, whatever HiGHS has said.
    """
    n = len(box.lower)
    sides, costs = np.append(variables, n + variables), np.zeros((2 * len(variables), n))
    costs[np.arange(len(sides)), sides % n] = np.where(sides < n, 1, -1)
    solved = _minimize_each(costs, rows, box, deadline)
    if solved is None:
        empty = Box(np.full(n, np.inf), np.full(n, -np.inf))
        return empty if _is_empty(rows, box, deadline) else box
    optima, multipliers = solved

    def moved(ends: np.ndarray) -> Box:
        every[sides] = ends
        return Box(every[:n].copy(), -every[n:])

    every, moves = np.append(box.lower, -box.upper), np.zeros(2 * n)
    old = every[sides]
    spans = np.tile(np.nan_to_num(-optima.reshape(2, -1).sum(axis=0), posinf=0), 2)
    margins = 1e-3 * (abs(optima) + abs(spans)) + 1e-4
    trial = np.maximum(old, optima - margins)
    while True:
        proved = rows.bounds(costs, multipliers, moved(trial))
        moves[sides] = np.where(trial > old, margins, 0)
        drift = rows.drift(costs, multipliers, moves)
        if not (failed := ~((proved > trial) & (drift < margins / 2)) & (trial > old)).any():
            return moved(np.fmax(old, proved))
        trial = np.where(failed, old, trial)


def _minimize_each(
    costs: np.ndarray, rows: LinearRows, box: Box, deadline: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The optimum and the multipliers for each cost, or None if the constraints look infeasible."""
    matrix, _, offset = rows
    simplex = Simplex(matrix.indptr, matrix.indices, np.zeros(len(offset), bool))
    simplex.load(matrix.data, offset, box.lower, box.upper, basis=None)
    optima, multipliers = np.full(len(costs), -np.inf), np.zeros((len(costs), len(offset)))
    floors = least_products(costs, 0 * costs, box).sum(axis=1)
    for k, cost in enumerate(costs):
        if optima[k] > -np.inf:
            continue
        vertex = simplex.minimize(cost, deadline - time.monotonic())
        if vertex.is_infeasible:
            return None
        if not np.isnan(vertex.x[0]):
            # A vertex on a side of the box shows that no program will move that side.
            reached = (optima == -np.inf) & (costs @ vertex.x <= floors)
            optima[reached], optima[k] = floors[reached], cost @ vertex.x
            multipliers[k] = np.maximum(vertex.multipliers, 0)
    return optima, multipliers


def _is_empty(rows: LinearRows, box: Box, deadline: float) -> bool:
    """Whether the multipliers of the least violation are a certificate of Farkas."""
    relaxed = scipy.sparse.hstack([rows.matrix, np.ones((len(rows.offset), 1))], format="csr")
    widened = Box(np.append(box.lower, 0), np.append(box.upper, np.inf))
    cost = np.eye(1, relaxed.shape[1], len(box.lower))
    solved = _minimize_each(cost, rows._replace(matrix=relaxed), widened, deadline)
    return bool(solved and rows.bounds(cost[:, :-1], solved[1], box)[0] > 0)


def coercive_bounds(system: System, numbers: Numbers, box: Box, cutoff: float) -> Box:
    """Bounds on the points where a polynomial objective is at most `cutoff`, if it is coercive.

    Each open variable needs a positive even top power. By the inequality of means each other term
    is at least a sum of powers of single variables, so the objective is at least a sum of
    functions of one abs(x) each, and those bound their variables.
    """
    own = system.table.owner == 0
    variables, powers = mono.factored(system.table.monomials[own])
    a, is_open = (numbers.values - numbers.errors)[own], np.append(~box.finite, False)
    reach = np.append(np.where(box.finite, np.maximum(-box.lower, box.upper), 1), 1)
    harmless = (a >= 0) & (powers % 2 == 0).all(axis=1)
    alone = (np.count_nonzero(powers, axis=1) == 1) & is_open[variables[:, 0]] & harmless & (a > 0)
    top = np.zeros(system.n + 1)
    np.maximum.at(top, variables[alone, 0], powers[alone, 0])

    open_powers = powers * is_open[variables]
    harmful = ~harmless & open_powers.any(axis=1) & (numbers.sizes[own] > 0)
    if system.fractions > 1 or ((open_powers > 0) & (top[variables] == 0))[harmful].any():
        return box
    shares = open_powers / np.maximum(top[variables], 1)
    if (shares[harmful].sum(axis=1) > 1 + 1e-12).any():
        return box
    sizes = numbers.sizes[own] * (reach[variables] ** powers).prod(axis=1)
    constant = a[~powers.any(axis=1)].sum()
    level = cutoff - constant + 1e-15 * abs(constant)
    level += sizes[~harmless & ~open_powers.any(axis=1) & powers.any(axis=1)].sum()

    # Variable v's function has the terms weights * t^exponents.
    term, factor = np.nonzero(open_powers * harmful[:, None])
    total = shares[term].sum(axis=1)
    owner = np.append(variables[alone, 0], variables[term, factor])
    weights = np.append(a[alone], -sizes[term] * shares[term, factor] / total * (1 + 1e-9))
    exponents = np.append(powers[alone, 0], np.minimum(total, 1) * top[variables[term, factor]])
    leading = exponents > top[owner] - 1e-9
    lead = np.bincount(owner[leading], weights[leading], system.n)
    bounded = np.flatnonzero(top[:-1] > 0)
    if (lead[bounded] <= 0).any():
        return box

    # Beyond `outweighed`, half the leading term exceeds all the negative ones together.
    negative = ~leading & (weights < 0)
    owner, weights, exponents = owner[negative], -weights[negative], exponents[negative]
    count, outweighed = np.bincount(owner, minlength=system.n), np.zeros(system.n)
    with np.errstate(over="ignore"):
        crossing = (2 * count[owner] * weights / lead[owner]) ** (1 / (top[owner] - exponents))
        np.maximum.at(outweighed, owner, crossing)
        level += (weights * outweighed[owner] ** exponents).sum()
        radius = np.full(system.n, np.inf)
        radius[bounded] = (2 * max(level, 0) / lead[bounded]) ** (1 / top[bounded])
    radius = 1.001 * np.maximum(radius, outweighed) + 1e-12
    return box & Box(-radius, radius)
