"""Where a search stands: its best points, its best bounds, and the gap between them."""

from __future__ import annotations

import numpy as np

from jaxmom.model import FEASIBILITY
from jaxmom.search.incumbent import Incumbent
from jaxmom.search.settings import Settings


class Gap:
    """Everything is for minimizing.

    Attributes:
        proved: No feasible point is below the smaller of this and the incumbent's value.
        numerical: The same, but it is proved only where no variable is larger than `reach`.
        step: All values of the objective differ by multiples of this, or 0.
    """

    def __init__(self, incumbent: Incumbent, settings: Settings, step: float = 0.0) -> None:
        self.incumbent, self.settings, self.step = incumbent, settings, step
        self.proved = self._numerical = -np.inf
        self.reach = np.inf

    @property
    def value(self) -> float:
        return self.incumbent.value

    @property
    def numerical(self) -> float:
        """It is void once a feasible point has shown that convergence misled.

        A looser tolerance excuses no more: a point that gains a little far out may gain for ever.
        """
        slack = min(self._slack, FEASIBILITY * max(1, abs(self.value)))
        misled = self._numerical > min(self.incumbent.lowest_seen, self.value) + slack
        return -np.inf if misled else self._numerical

    @property
    def rigorous(self) -> bool:
        """Whether `bound` is the proved one, which it is unless the other is clearly better."""
        if self.closes(self.proved) or self.numerical == -np.inf:
            return True
        allowed = self.settings.slack(self.numerical)
        return self.proved > self.numerical - allowed and not self.closes(self.numerical)

    @property
    def bound(self) -> float:
        return min(self._rounded(self.proved) if self.rigorous else self.numerical, self.value)

    @property
    def closed(self) -> bool:
        return self.closes(self.proved) or self.closes(self.numerical)

    @property
    def at_round_off(self) -> bool:
        """Whether the gap is open, but no more than a bound must allow for round-off."""
        gap = self.value - self.proved
        return (
            gap < 1e-3 * max(1, abs(self.value)) and not self.closed and gap < self.incumbent.noise
        )

    @property
    def ceiling(self) -> float:
        """A level that all minimizers are safely below."""
        return self.value + 2 * self.incumbent.tie + self.incumbent.noise / 4

    @property
    def cutoff(self) -> float:
        """A box whose bound reaches this has nothing more to give."""
        if self.settings.all_solutions or self.value == np.inf:
            return self.ceiling
        return self.value - max(0.9 * self._slack, 0.99 * self.step - self._noise)

    def raise_bound(self, proved: float, numerical: float = -np.inf, reach: float = np.inf) -> None:
        self.proved = max(self.proved, float(proved))
        self.reach = reach if numerical > self.numerical else self.reach
        self._numerical = max(self.numerical, float(numerical))

    def only_proved(self) -> Gap:
        other = Gap(self.incumbent, self.settings, self.step)
        other.raise_bound(self.proved)
        return other

    def closes(self, bound: float) -> bool:
        return self.value < np.inf and self._rounded(bound) >= self.value - self._slack

    @property
    def _slack(self) -> float:
        return float(self.settings.slack(self.value)) if self.value < np.inf else 0.0

    @property
    def _noise(self) -> float:
        return 1e-12 * abs(self.value)

    def _rounded(self, bound: float) -> float:
        """The least value that the objective can take from a bound on."""
        if not (self.step and np.isfinite(self.value - bound)):
            return bound
        steps = np.floor((self.value - bound + self._noise) / self.step + 1e-6)
        is_exact = all((1024 * float(number)).is_integer() for number in (self.value, self.step))
        round_off = 0.0 if is_exact else self._noise + 1e-12 * abs(bound) + self.incumbent.noise
        return max(bound, self.value - self.step * steps - round_off)
