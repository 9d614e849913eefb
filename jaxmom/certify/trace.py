"""A bound on the trace of the moment matrices, which limits what their round-off can cost."""

from __future__ import annotations

from jaxtyping import Float

from jaxmom.arrays import Array, namespace
from jaxmom.certify.bound import bound_value, with_cost
from jaxmom.relax.compiler import Layout
from jaxmom.relax.template import Instance


def trace_cost(layout: Layout) -> Float[Array, " columns"]:
    """Minus the traces of the moment matrices, without their first entries."""
    left, right = layout.rows.left, layout.rows.right
    is_counted = layout.is_moment & (left == right) & (left > 0)
    ones = namespace(layout.weight).ones_like(layout.weight)
    return -layout.sparsity.transpose_times(ones, is_counted.astype(ones.dtype))


def room_by_trace(layout: Layout, instance: Instance, z: Array) -> Float[Array, ""]:
    """For one instance whose masses are 1. On a sphere it is far less than the box allows."""
    least = bound_value(layout, with_cost(instance, trace_cost(layout)), z)
    return namespace(least).maximum(-least, 0)
