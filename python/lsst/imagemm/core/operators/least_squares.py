"""Small least-squares problems, with Gaussian priors and a non-negative background."""

import numpy as np

from ..native import inlined, inner

BACKGROUND_GAIN = 10.0
"""The fall in chi-squared for which a background is admitted. An idle one would hide galaxies' wings."""

_ROUNDING = 1e-7
"""The columns are single precision, so a direction much weaker than the rest is rounding error."""

_BLOB_RIDGE = 1e-5


@inner
def products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the dot product of each row of one matrix with each row of another."""
    return np.dot(first, second.T)


@inner
def times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return a matrix times a vector."""
    result = np.empty(len(matrix))
    for i in range(len(matrix)):
        summed = 0.0
        for j in range(len(vector)):
            summed += matrix[i, j] * vector[j]
        result[i] = summed
    return result


@inner
def add_rows(sums: np.ndarray, amounts: np.ndarray, rows: np.ndarray, sign: float) -> None:
    """Add ``sign`` times some amounts of a matrix's rows to a vector."""
    for i in range(len(rows)):
        amount = sign * amounts[i]
        if amount != 0:
            for j in range(len(sums)):
                sums[j] += amount * rows[i, j]


@inner
def _sweep(table: np.ndarray, k: int, row: np.ndarray) -> None:
    """Exchange unknown k with its gradient in a tableau. Doing so twice restores it."""
    pivot, size = 1 / table[k, k], table.shape[1]
    table[k, k] = 1.0
    for j in range(size):
        row[j] = table[k, j] * pivot
    for i in range(len(table)):
        factor = table[i, k]
        table[i, k] = 0.0
        for j in range(size):
            table[i, j] -= factor * row[j]
    for j in range(size):
        table[k, j] = row[j]


@inner
def invert(matrix: np.ndarray, first: int, size: int) -> np.ndarray:
    """Invert a block on the diagonal of a symmetric matrix, by elimination without pivoting."""
    result, row = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(size):
            result[i, j] = matrix[first + i, first + j]
    for k in range(size):
        _sweep(result, k, row)
    return result


@inner
def non_negative(gram: np.ndarray, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise a' G a / 2 - p' a over a >= 0, by Lawson and Hanson's active sets.

    Returns the amounts, and a table whose block for the positive ones is the inverse of G's.
    """
    size = len(vector)
    # The last column holds the solution for each free amount, and the downhill slope for each other.
    table, row = np.empty((size, size + 1)), np.empty(size + 1)
    for i in range(size):
        for j in range(size):
            table[i, j] = gram[i, j]
        table[i, size] = vector[i]
    amounts, free = np.zeros(size), np.zeros(size)
    for _ in range(3 * size):
        best, most = -1, 1e-6
        for i in range(size):
            if not free[i] and table[i, size] > 0 and table[i, i] > 0.5 * _BLOB_RIDGE:
                gain = table[i, size] ** 2 / table[i, i]
                if gain > most:
                    best, most = i, gain
        if best < 0:
            break
        while best >= 0:
            _sweep(table, best, row)
            free[best] = 1 - free[best]
            best, share = -1, 1.0
            for i in range(size):
                if free[i] and table[i, size] < 0 and amounts[i] < share * (amounts[i] - table[i, size]):
                    best, share = i, amounts[i] / (amounts[i] - table[i, size])
            for i in range(size):
                amounts[i] = free[i] * (i != best) * (amounts[i] + share * (table[i, size] - amounts[i]))
    return amounts, table


@inlined
def solve(
    design: np.ndarray,
    left: np.ndarray,
    precision: np.ndarray,
    wanted: np.ndarray,
    blobs: np.ndarray,
    gram: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray, np.ndarray, np.ndarray]:
    """Fit whitened rows to the residual ``left``, which becomes the new residual.

    The terms have priors of some precisions, centred on ``wanted``. Non-negative amounts of ``blobs``, whose
    products are ``gram``, join them if they pay. Returns the step, the cost, the normal matrix, the
    covariance and the blobs' amounts.
    """
    size, normal, vector = len(design), products(design, design), times(design, left)
    for i in range(size):
        normal[i, i] = normal[i, i] * (1 + _ROUNDING) + precision[i]
        vector[i] += precision[i] * wanted[i]
    covariance = invert(normal, 0, size)
    step = times(covariance, vector)
    add_rows(left, step, design, -1.0)
    cost = 0.0
    for value in left:
        cost += value * value
    for i in range(size):
        cost += precision[i] * (step[i] - wanted[i]) ** 2
    cross = products(blobs, design)
    response = products(cross, covariance)
    reduced, blob_vector, gain = products(response, cross), times(blobs, left), 0.0
    for i in range(len(gram)):
        for j in range(len(gram)):
            reduced[i, j] = gram[i, j] - reduced[i, j] + _BLOB_RIDGE * (i == j)
    amounts, table = non_negative(reduced, blob_vector)
    for i in range(len(gram)):
        gain += amounts[i] * blob_vector[i]
    if not gain > BACKGROUND_GAIN:
        return step, cost, normal, covariance, np.zeros(len(gram))
    change = np.zeros(size)
    add_rows(change, amounts, response, 1.0)
    add_rows(left, amounts, blobs, -1.0)
    add_rows(left, change, design, 1.0)
    for i in range(size):
        step[i] -= change[i]
    for a in range(len(gram)):
        if amounts[a] > 0:
            spread = np.zeros(size)
            for b in range(len(gram)):
                if amounts[b] > 0:
                    for j in range(size):
                        spread[j] += table[a, b] * response[b, j]
            for i in range(size):
                for j in range(size):
                    covariance[i, j] += response[a, i] * spread[j]
    return step, cost - gain, normal, covariance, amounts
