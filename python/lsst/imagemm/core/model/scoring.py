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
    conjugates: np.ndarray,
    sums: np.ndarray,
) -> float:
    """Return the loss of one or two frames.

    ``predicted`` has their models in alternate columns. ``conjugates`` is filled likewise with their weighted
    residuals, the second negated. ``allowance`` has the share of its weight that a pixel keeps, and the
    tolerance. The two planes of ``sums`` gain the robust weights, plain and times the frames' ``sharpness``.
    """
    loss, last, (rows, columns) = 0.0, len(images) - 1, images.shape[1:]
    lines, two, beside = np.zeros((4, columns), np.float32), np.uint64(2), np.uint64(1)
    first, second, first_weight, second_weight = lines[0], lines[1], lines[2], lines[3]
    sharp_first, sharp_second = sharpness[0], sharpness[last]
    conjugates[rows:] = 0
    # Each loop touches few arrays and has unsigned indices, so that it takes several pixels at a time.
    for y in range(rows):
        model, out, share, plain, sharp = predicted[y], conjugates[y], allowance[0, y], sums[0, y], sums[1, y]
        upper, lower = images[0, y], images[last, y]
        for x in range(np.uint64(columns)):
            first[x], second[x] = upper[x] - model[two * x], lower[x] - model[two * x + beside]
        for frame in range(len(images)):
            weight, given = lines[2 + frame], weights[frame, y]
            for x in range(np.uint64(columns)):
                weight[x] = given[x] * share[x]
            loss += _weigh(lines[frame], weight, allowance[1, y], limit, code)
        for x in range(np.uint64(columns)):
            out[two * x], out[two * x + beside] = first[x] * first_weight[x], -second[x] * second_weight[x]
        for x in range(np.uint64(columns)):
            plain[x] += first_weight[x] + second_weight[x]
            sharp[x] += sharp_first * first_weight[x] + sharp_second * second_weight[x]
        out[2 * columns :] = 0
    return loss / 2


@native
def split(predicted: np.ndarray, second: int, image: np.ndarray) -> np.ndarray:
    """Return the model of one of a pair's frames, and its residual."""
    planes = np.empty((2, *image.shape), np.float32)
    for y in range(len(image)):
        line, row, model, residual = predicted[y, second:], image[y], planes[0, y], planes[1, y]
        for x in range(len(row)):
            model[x] = value = line[2 * x]
            residual[x] = row[x] - value
    return planes
