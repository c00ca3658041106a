"""Medians by sorting. NumPy's own select instead, which takes several times as long on small arrays."""

from typing import Any

import numpy as np


def median_of(values: np.ndarray) -> float:
    """Return the median of some values, of which none is NaN."""
    ranked = np.sort(values, None)
    return float((ranked[(ranked.size - 1) // 2] + ranked[ranked.size // 2]) / 2)


def median_where(values: np.ndarray, usable: Any, axis: int, empty: float = 0.0) -> np.ndarray:
    """Return the medians of the usable values along an axis; ``empty`` where there are none."""
    usable = np.broadcast_to(usable, values.shape)
    ranked, count = np.sort(np.where(usable, values, np.inf), axis), usable.sum(axis, keepdims=True)
    if not values.shape[axis]:
        return np.full(count.shape, empty).squeeze(axis)
    low, high = (np.take_along_axis(ranked, rank, axis) for rank in ((count - 1) // 2, count // 2))
    return np.where(count > 0, (low + high) / 2, empty).squeeze(axis)
