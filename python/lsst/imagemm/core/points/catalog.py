"""The points of one stack, as the fit holds them and as its callers get them."""

import dataclasses
from typing import Self

import numpy as np

SATURATED_ERROR = 0.3
"""The error of a PSF model's wings, as a fraction, and so of the flux of a star that is known by them."""

RECORD = np.dtype(
    [
        ("x", float),
        ("y", float),
        ("flux", float),
        # Second moments in excess of the PSF's, as xx, xy, yy: this point's own PSF error.
        ("moments", float, 3),
        # How many times neighbours and a host raise the flux's error.
        ("crowding", float),
        # Named by the user.
        ("given", bool),
        # Known by its wings alone.
        ("saturated", bool),
        ("variable", bool),
        # The fit does not move it.
        ("pinned", bool),
    ]
)
TABLE = np.dtype([("x", float), ("y", float), ("flux", float), ("flux_err", float), ("variable", bool)])
CURVE = np.dtype([("flux", float), ("flux_err", float)])


@dataclasses.dataclass(frozen=True)
class Points:
    """Unresolved sources, in the frames' pixels."""

    rows: np.ndarray
    """A `RECORD` for each."""

    swings: np.ndarray
    """Indexed (point, frame): a variable's flux in a frame, less its ``flux``."""

    @classmethod
    def at(cls, positions: np.ndarray, frames: int, **values: object) -> Self:
        """Make points at rows of x and y, with some fields set and the rest zero."""
        rows = np.zeros(len(positions), RECORD)
        rows["x"], rows["y"] = np.reshape(positions, (-1, 2)).T
        for name, value in {"crowding": 1.0, **values}.items():
            rows[name] = value
        return cls(rows, np.zeros((len(rows), frames)))

    @classmethod
    def none(cls, frames: int) -> Self:
        """Make the empty set."""
        return cls.at(np.zeros((0, 2)), frames)

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: Self) -> Self:
        return type(self)(np.concatenate([self.rows, other.rows]), np.vstack([self.swings, other.swings]))

    def select(self, index: np.ndarray | slice) -> Self:
        """Return some of the points."""
        return type(self)(self.rows[index], self.swings[index])

    def updated(self, **values: object) -> Self:
        """Return a copy with some fields replaced."""
        rows = self.rows.copy()
        for name, value in values.items():
            rows[name] = value
        return type(self)(rows, self.swings)

    @property
    def positions(self) -> np.ndarray:
        """Rows of x and y."""
        return np.column_stack([self.rows["x"], self.rows["y"]])

    @property
    def certain(self) -> np.ndarray:
        """Which are points whatever their measured size."""
        return self.rows["given"] | self.rows["saturated"] | self.rows["variable"]


def add_stamps(image: np.ndarray, stamps: np.ndarray, corners: np.ndarray) -> None:
    """Add stamps to an image in place, given each one's first column and row. They may overhang."""
    for stamp, (left, bottom) in zip(stamps, corners.tolist(), strict=True):
        x0, y0 = max(left, 0), max(bottom, 0)
        x1, y1 = min(left + stamp.shape[1], image.shape[1]), min(bottom + stamp.shape[0], image.shape[0])
        if x0 < x1 and y0 < y1:
            image[y0:y1, x0:x1] += stamp[y0 - bottom : y1 - bottom, x0 - left : x1 - left]


def draw(points: Points, shape: tuple[int, int], factor: int, sigma: float) -> np.ndarray:
    """Return the points on the latent grid, as Gaussians of ``sigma`` latent pixels with their fluxes."""
    centers = (points.positions + 0.5) * factor - 0.5
    reach = int(np.ceil(6 * sigma)) + 1
    corners = np.rint(centers).astype(int) - reach
    offsets = corners[..., None] + np.arange(2 * reach + 1) - centers[..., None]
    # A much narrower Gaussian would snap to the nearest pixel; sharing between two keeps the position.
    profiles = np.exp(-0.5 * (offsets / sigma) ** 2) if sigma >= 0.5 else np.maximum(1 - np.abs(offsets), 0)
    profiles /= profiles.sum(axis=-1, keepdims=True)
    image = np.zeros((shape[0] * factor, shape[1] * factor), np.float32)
    fluxes = points.rows["flux"][:, None, None]
    add_stamps(image, fluxes * profiles[:, 1, :, None] * profiles[:, 0, None, :], corners)
    return image
