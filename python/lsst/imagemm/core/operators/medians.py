"""Medians and quantiles by sorting. On small arrays, NumPy's own functions take several times as long."""

from collections.abc import Sequence
from typing import Any

import numpy as np


def median_of(values: np.ndarray) -> float:
    """Return the median of some values, of which none is NaN."""
    ranked = np.sort(values, None)
    return float((ranked[(ranked.size - 1) // 2] + ranked[ranked.size // 2]) / 2)


def percentiles(values: np.ndarray, percents: Sequence[float]) -> list[float]:
    """Work like `numpy.percentile` on some values, of which none is NaN."""
    ranked, ranks = (
        np.sort(values, None),
        (divmod((values.size - 1) * percent / 100, 1) for percent in percents),
    )
    ends = ((ranked[int(rank)], ranked[int(rank) + (part > 0)], part) for rank, part in ranks)
    return [float(low + part * (high - low)) for low, high, part in ends]


def median_where(values: np.ndarray, usable: Any, axis: int, empty: float = 0.0) -> np.ndarray:
    """Return the medians of the usable values along an axis; ``empty`` where there are none."""
    usable = np.broadcast_to(usable, values.shape)
    ranked, count = np.sort(np.where(usable, values, np.inf), axis), usable.sum(axis, keepdims=True)
    if not values.shape[axis]:
        return np.full(count.shape, empty).squeeze(axis)
    low, high = (np.take_along_axis(ranked, rank, axis) for rank in ((count - 1) // 2, count // 2))
    return np.where(count > 0, (low + high) / 2, empty).squeeze(axis)


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, shares: Sequence[float]) -> list[np.ndarray]:
    """Return, along the first axis, the least values up to which lie some shares of the weight."""
    values, weights = (np.ascontiguousarray(np.moveaxis(part, 0, -1)) for part in (values, weights))
    order = values.argsort()
    below = np.take_along_axis(weights, order, -1).cumsum(-1)
    ranks = ((below >= share * below[..., -1:]).argmax(-1, keepdims=True) for share in shares)
    return [np.take_along_axis(values, np.take_along_axis(order, rank, -1), -1)[..., 0] for rank in ranks]
