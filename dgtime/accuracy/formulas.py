"""UFL expressions of the position and the time, evaluated at arrays of points with NumPy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl.classes as nodes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import unique_pre_traversal

from dgtime.expressions.nodes import Function, LookUp
from dgtime.loads.time_functions import OPERATIONS

Formula = Callable[[np.ndarray], np.ndarray]  # of points whose last axis holds the coordinates

MEANINGS = OPERATIONS | {nodes.Power: np.float_power, nodes.Atan2: np.arctan2}


def formula(expression: Any, given: Mapping[Any, float]) -> Formula | None:
    """None unless it depends on the position, and otherwise only on Constants and `given` ones."""
    parts = list(unique_pre_traversal(expression))
    if expression.ufl_shape or expression.ufl_free_indices:
        return None
    if any(isinstance(part, nodes.FormArgument | nodes.Derivative) for part in parts):
        return None
    if not any(isinstance(part, nodes.SpatialCoordinate) for part in parts):
        return None
    if any(isinstance(part, nodes.CompoundTensorOperator | nodes.IndexSum) for part in parts):
        expression = expand_indices(apply_algebra_lowering(expression))

    def evaluate(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = _value(expression, np.moveaxis(points, -1, 0), dict(given))
        return np.broadcast_to(values, points.shape[:-1])

    try:
        evaluate(np.ones((1, 3)))
    except LookupError:
        return None
    return evaluate


def _value(node: Any, x: np.ndarray, known: dict[Any, Any]) -> Any:
    if node not in known:
        known[node] = _compute(node, x, known)
    return known[node]


def _compute(node: Any, x: np.ndarray, known: dict[Any, Any]) -> Any:
    if isinstance(node, nodes.SpatialCoordinate):
        return x
    if isinstance(node, nodes.RealValue | nodes.Zero):
        return float(node)
    if isinstance(node, nodes.Constant) and hasattr(node, "value"):
        return node.value
    if isinstance(node, nodes.Indexed):
        whole, indices = node.ufl_operands
        if all(isinstance(index, nodes.FixedIndex) for index in indices):
            return _value(whole, x, known)[tuple(map(int, indices))]
    if isinstance(node, LookUp):
        address, argument = node.ufl_operands
        return address.table(_value(argument, x, known))
    meaning = type(node).in_numpy if isinstance(node, Function) else MEANINGS[type(node)]
    return meaning(*(_value(operand, x, known) for operand in node.ufl_operands))
