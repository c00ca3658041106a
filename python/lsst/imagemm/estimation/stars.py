"""Which sources of a frame are stars: the smallest ones that agree on their size and shape."""

import numpy as np
import scipy.ndimage
import scipy.spatial

SOURCE = np.dtype([(name, float) for name in ("x", "y", "flux", "signal", "size", "e1", "e2")])
"""An elliptical Gaussian on a constant. ``size`` is its sigma, and ``signal`` its flux over the error."""

_MOST_SOURCES = 150
_LEAST_SIGNAL = 12.0
_SHARP = 0.9
"""Sources of a smaller size may be cosmic rays or hot pixels."""

_ALIKE = 0.05
"""How much stars differ in size and in ellipticity over a frame, and by the fit's own bias."""


def find_stars(image: np.ndarray, variance: np.ndarray, bad: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the stars of a sky-subtracted frame, brightest first, and all its bright sources."""
    noise = float(
        np.sqrt(np.median(variance[::3, ::3][~bad[::3, ::3]] if (~bad[::3, ::3]).any() else variance[~bad]))
    )
    x, y = _peaks(np.where(bad, np.float32(0), image), bad, noise)
    sources = _fit(image, variance, bad, x, y, np.full(len(x), 1.8))
    # Each source is fitted again in a window to suit its size.
    sources = _fit(image, variance, bad, sources["x"], sources["y"], sources["size"])
    sources = sources[np.argsort(-sources["signal"])]
    doubles = scipy.spatial.KDTree(np.column_stack([sources["x"], sources["y"]])).query_pairs(
        2, output_type="ndarray"
    )
    sources = np.delete(sources, doubles.max(axis=1, initial=0))
    candidates = sources[
        (sources["signal"] > _LEAST_SIGNAL)
        & (sources["size"] > 0.42)
        & (np.hypot(sources["e1"], sources["e2"]) < 0.4)
    ]
    return candidates[_locus(candidates)], sources


def effective_count(stars: np.ndarray) -> int:
    """Return how many stars, given brightest first, vouch for each other's shape. Faint ones are a part."""
    features = np.column_stack([np.log(stars["size"]), stars["e1"], stars["e2"]])
    tolerance = _ALIKE * np.maximum(1, (1.2 / stars["size"]) ** 2) + 2 / stars["signal"]
    alike = np.linalg.norm(features[:, None] - features, axis=2) < tolerance
    votes = np.minimum(stars["signal"] / 100, 1) ** 2
    votes = votes[alike[(alike @ votes).argmax()]]
    # The brightest may be the target, and is one of several only if the rest are bright enough to tell.
    return round(votes.sum() ** 2 / np.square(votes).sum()) if votes[1:].sum() >= 1 else 1


def _peaks(image: np.ndarray, bad: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    smooth = scipy.ndimage.uniform_filter(scipy.ndimage.uniform_filter(image, 3), 3)
    contrast = smooth - scipy.ndimage.uniform_filter(smooth, 15)
    rows, columns = np.nonzero(contrast > 1.2 * noise)
    peak = smooth[rows, columns] == scipy.ndimage.maximum_filter(smooth, 5)[rows, columns]
    peak &= ~bad[rows, columns]
    rows, columns = rows[peak], columns[peak]
    brightest = np.argsort(-contrast[rows, columns])[:_MOST_SOURCES]
    return columns[brightest].astype(float), rows[brightest].astype(float)


def cut(image: np.ndarray, x: np.ndarray, y: np.ndarray, reach: int) -> np.ndarray:
    """Return the squares around the pixels nearest to some places, with NaN past the image's edge."""
    rows, columns = (np.rint(v).astype(int)[:, None] + np.arange(-reach, reach + 1) for v in (y, x))
    rows, columns = rows[:, :, None], columns[:, None, :]
    inside = (rows >= 0) & (rows < image.shape[0]) & (columns >= 0) & (columns < image.shape[1])
    return np.where(
        inside, image[rows.clip(0, image.shape[0] - 1), columns.clip(0, image.shape[1] - 1)], np.nan
    )


def _fit(
    image: np.ndarray, variance: np.ndarray, bad: np.ndarray, x: np.ndarray, y: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """Fit all sources at once, each within 3 times ``size``. Those that fail or are masked are dropped."""
    if not len(x):
        return np.zeros(0, SOURCE)
    radius = np.clip(3 * size, 2.9, 18)[:, None]
    reach = int(np.ceil(np.percentile(radius, 90)))
    data, noise, flawed = (cut(plane, x, y, reach).reshape(len(x), -1) for plane in (image, variance, bad))
    dy, dx = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    distance, usable = np.hypot(dx, dy), flawed == 0
    whole = (usable | (distance > 0.5 * radius)).all(axis=1)
    usable &= distance <= radius
    # Equal weights give a bright star and a faint one the same size, though neither is a Gaussian.
    noise = np.sqrt(np.where(usable, noise, np.inf).min(axis=1, keepdims=True))
    data = np.where(usable, data, 0) / noise
    fitted = np.zeros((len(x), 7))
    fitted[:, 0], fitted[:, 1], fitted[:, 2] = data[:, len(dx) // 2], x - np.rint(x), y - np.rint(y)
    fitted[:, 3] = fitted[:, 5] = size**-2.0
    for _ in range(12):
        peak, x0, y0, a, b, c, level = fitted.T[..., None]
        u, v = dx - x0, dy - y0
        shape = np.exp(-0.5 * (a * u * u + 2 * b * u * v + c * v * v).clip(0, 60)) * usable
        light = peak * shape
        slopes = (
            light * (a * u + b * v),
            light * (b * u + c * v),
            -light * u * u / 2,
            -light * u * v,
            -light * v * v / 2,
        )
        design, residual = np.stack([shape, *slopes, usable], axis=1), (data - light - level) * usable
        normal = design @ design.transpose(0, 2, 1)
        normal += np.eye(7) * (1e-4 * normal * np.eye(7) + 1e-9)
        step = np.linalg.solve(normal, design @ residual[..., None])[..., 0]
        excess = np.abs(step[:, 1:6]) / np.hstack([0.7 * radius / 3] * 2 + [0.45 * np.minimum(a, c)] * 3)
        fitted += step / np.maximum(excess.max(axis=1, keepdims=True), 1)
        fitted[:, [3, 5]] = fitted[:, [3, 5]].clip(1e-2, 12)
        fitted[:, 4] = fitted[:, 4].clip(*np.outer([-0.9, 0.9], np.sqrt(fitted[:, 3] * fitted[:, 5])))
    peak, x0, y0, a, b, c, level = fitted.T
    found = np.zeros(len(x), SOURCE)
    found["x"], found["y"], found["size"] = np.rint(x) + x0, np.rint(y) + y0, (a * c - b * b) ** -0.25
    found["e1"], found["e2"] = (c - a) / (2 * (a + c)), -b / (a + c)
    found["flux"] = 2 * np.pi * found["size"] ** 2 * peak * noise[:, 0]
    found["signal"] = peak * np.sqrt(np.square(shape).sum(axis=1))
    return found[whole & (peak > 0) & (np.hypot(x0, y0) < 2) & (found["size"] < 8)]


def _locus(sources: np.ndarray) -> np.ndarray:
    """Return which sources are stars."""
    if not len(sources):
        return np.zeros(0, bool)
    # An undersampled star's shape depends on where it falls in its pixel.
    error = np.hypot(_ALIKE * np.maximum(1, (1.2 / sources["size"]) ** 2), 1.5 / sources["signal"])
    features = np.column_stack([np.log(sources["size"]), sources["e1"], sources["e2"]])
    distance = np.linalg.norm(features[:, None] - features, axis=2) / np.hypot(error[:, None], error)
    # Many sharp flaws must not outvote a few stars.
    votes = np.minimum(sources["signal"], 100) * np.where(sources["size"] < _SHARP, 0.15, 1)
    allowed = np.ones(len(sources), bool)
    while True:
        center = (((distance < 1.5) @ (votes * allowed)) * allowed).argmax()
        members = (distance[center] < 2) & allowed
        size = np.average(features[members, 0], weights=error[members] ** -2)
        # Nothing is smaller than a star. If something sound is, these were galaxies.
        allowed = (features[:, 0] + 2.5 * error + _ALIKE < size) & (sources["size"] > _SHARP) & allowed
        if votes[allowed].sum() < max(30, 0.15 * votes[members].sum()):
            break
    # Hosts and companions only make a source larger.
    spread = _ALIKE * (np.maximum(1, (1.2 / sources["size"]) ** 2) - 1) + 1.5 / sources["signal"]
    # Among many, the very smallest are flukes.
    small = np.sort((features[:, 0] + spread)[members])[max(0, (members.sum() - 12) // 3)]
    return members & (features[:, 0] < small + 0.8 * _ALIKE + spread)
