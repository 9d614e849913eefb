"""The metric in which the splitting method measures distances, and how it adapts.

Rows may be weighed in any way that keeps the cone: one weight for each linear row, and a diagonal
congruence on each block. So there is one weight for each *line*, which is a linear row or a row
of a block. Adapting them to the residuals takes two to five times fewer iterations on moment
relaxations than a penalty alone, as it does in SCS.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jaxmom.admm.linear import LeastSquares
from jaxmom.admm.program import Sparsity
from jaxmom.arrays import Array, Record, inverse_root, namespace

WEIGHT_GAIN = 0.3  # the share of a line's imbalance that one round corrects
PENALTY_GAIN = 0.7
PATIENCE = 30.0  # rounds after which the gains have halved; the metric must settle in the end
NOISE = 0.03  # a line's residual counts as no less than this times the mean


class Metric(Record):
    """Logarithms of the weights that adaptation has added to equilibration, and of the penalty."""

    lines: Float[Array, "... lines"]
    penalty: Float[Array, "..."]
    rounds: Float[Array, "..."]

    @staticmethod
    def initial(sparsity: Sparsity, b: Float[Array, "... rows"]) -> Metric:
        lines = namespace(b).zeros_like(sparsity.cones.diagonal(b))
        return Metric(lines, lines.sum(axis=-1), lines.sum(axis=-1))

    def linear(self, sparsity: Sparsity, a: Float[Array, "... nonzeros"]) -> LeastSquares:
        """The linear step in this metric."""

        def weights() -> Array:
            lines = equilibrate(sparsity, a) * namespace(a).exp(self.lines)
            return sparsity.cones.congruence(lines)

        return LeastSquares.of(sparsity, a, sparsity.fused(weights))

    def adapted(self, sparsity: Sparsity, primal: Array, dual: Array, s: Array, z: Array) -> Metric:
        """The metric after a round that ended at `s` and `z`, with these weighted residuals.

        A heavier weight or a higher penalty presses harder on the primal residual, and less on
        the dual one.
        """
        xp, cones = namespace(z), sparsity.cones
        limits = np.finfo(z.dtype)
        damping = 1 / (1 + self.rounds / PATIENCE)

        residuals = [cones.line_norms(primal), cones.line_norms(dual)]
        # Equalities have no cone to balance against, and rows of padding stay exactly 0.
        live = (sum(residuals) > 0) & (xp.arange(self.lines.shape[-1]) >= cones.zero)
        shares = live.astype(z.dtype)
        shares /= xp.maximum(shares.sum(axis=-1, keepdims=True), 1)

        def mean(values: Array) -> Array:
            return (shares * values).sum(axis=-1, keepdims=True)

        above, below = (xp.log(r + NOISE * mean(r) + float(limits.tiny)) for r in residuals)
        imbalance = xp.where(live, above - below - mean(above - below), 0)
        # The spread of the weights, squared, is the condition that the linear step must bear.
        reach = float(-0.08 * np.log(limits.eps))
        lines = xp.clip(self.lines + WEIGHT_GAIN * damping[..., None] * imbalance, -reach, reach)

        # Balancing absolute residuals lets s or z dwindle, and balancing relative ones is too
        # timid in a long drift. This is halfway between them.
        squares = (xp.stack([primal, dual, s, z]) ** 2).sum(axis=-1)
        logs = xp.log(squares + float(limits.tiny)) / 2
        lead = xp.clip(PENALTY_GAIN * (logs[0] - logs[1] - (logs[2] - logs[3]) / 2), -2, 2)
        return Metric(lines, xp.clip(self.penalty + damping * lead, -14, 14), self.rounds + 1)


def equilibrate(sparsity: Sparsity, a: Float[Array, "... nonzeros"]) -> Float[Array, "... lines"]:
    """Weights that give norm 1 to linear rows and to the rows on a block's diagonal.

    Equalities weigh more, so that the linear step all but enforces them. The extra weight
    worsens its conditioning, which conjugate gradients and float32 can afford less.
    """
    xp, cones = namespace(a), sparsity.cones
    squares = cones.diagonal(sparsity.by_row.sum(a * a))
    weights = inverse_root(xp.where(squares > 0, squares, 1))
    heavy = 10.0 if sparsity.is_factored and a.dtype == np.float64 else 3.0
    return xp.where(xp.arange(weights.shape[-1]) < cones.zero, heavy * weights, weights)
