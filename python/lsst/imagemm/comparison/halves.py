"""Where the latents of two halves of the visits agree."""

import numpy as np

UNKNOWN = 0.1, 0.35, 0.2
"""The colour of pixels in which a half has no data."""

_FAINTEST = 0.5
"""In units of the variance plane's root: a half that is fainter than this has no light."""


def agreement(first: np.ndarray, second: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the fainter half over the brighter; NaN where neither has light, or one has no data."""
    brighter = np.maximum(first, second)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(
            brighter > _FAINTEST * np.sqrt(variance), np.minimum(first, second) / brighter, np.nan
        )


def overlay(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the colours of two images that run from 0 to 1: one orange, one blue, and white where equal.

    Where either is NaN there is nothing to compare, and the colour is green.
    """
    both = (first + second) / 2
    return np.where(np.isnan(both)[..., None], UNKNOWN, np.dstack([first, both, second]))
