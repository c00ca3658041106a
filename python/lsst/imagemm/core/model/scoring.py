"""One pair of frames against its prediction, in a single loop: as graph operations it takes twice as long."""

import numpy as np

from ..native import native
from ..operators.losses import TUKEY_REACH

LOSS_CODES = {"l2": 0, "huber": 1, "tukey": 2}


@native
def _weigh(residual: np.ndarray, weight: np.ndarray, tolerance: np.ndarray, limit: float, code: int) -> float:
    """Make a row's weights robust, and return twice its loss. The losses are those of `operators.losses`."""
    total, one, bound = np.float32(0), np.float32(1), np.float32(limit)
    # The tolerance widens the loss's quadratic part, and leaves the weights inside it alone.
    if code == 0:
        for x in range(len(residual)):
            total += weight[x] * residual[x] * residual[x]
    elif code == 1:
        for x in range(len(residual)):
            square, edge = weight[x] * residual[x] * residual[x], bound * (one + weight[x] * tolerance[x])
            share = np.sqrt(edge / (square if square > edge else edge))
            total += square * share * (one + one - share)
            weight[x] *= share
    else:
        for x in range(len(residual)):
            square = weight[x] * residual[x] * residual[x]
            reach = np.float32(TUKEY_REACH**2) * bound * (one + weight[x] * tolerance[x])
            square = reach if square > reach else square
            slack = one - square / reach
            total += square * (one + slack + slack * slack) / np.float32(3)
            weight[x] *= slack * slack
    return float(total)


@native
def score_pair(
    predicted: np.ndarray,
    images: np.ndarray,
    weights: np.ndarray,
    sharpness: np.ndarray,
    allowance: np.ndarray,
    limit: float,
    code: int,
    weighted: np.ndarray,
    sums: np.ndarray,
) -> float:
    """Return the loss of one or two frames, and fill in their ``weighted`` residuals.

    ``allowance`` has the share of its weight that a pixel keeps, and the tolerance. The two planes of
    ``sums`` gain the robust weights, plain and times the frames' ``sharpness``.
    """
    loss, weight = 0.0, np.empty(images.shape[2], np.float32)
    # Each loop touches few arrays, so that it takes several pixels at a time.
    for y in range(images.shape[1]):
        share, plain, sharp = allowance[0, y], sums[0, y], sums[1, y]
        for frame in range(len(images)):
            image, model, given, residual = (
                images[frame, y],
                predicted[frame, y],
                weights[frame, y],
                weighted[frame, y],
            )
            for x in range(len(weight)):
                residual[x], weight[x] = image[x] - model[x], given[x] * share[x]
            loss += _weigh(residual, weight, allowance[1, y], limit, code)
            factor = sharpness[frame]
            for x in range(len(weight)):
                residual[x] *= weight[x]
                plain[x] += weight[x]
                sharp[x] += factor * weight[x]
    return loss / 2
