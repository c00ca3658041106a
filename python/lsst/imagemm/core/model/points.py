"""The points of one piece of sky, as the fit holds them and as its callers get them."""

import dataclasses
from typing import Self

import numpy as np

from ..operators.windows import add_stamps

RECORD = np.dtype(
    [
        ("x", float),
        ("y", float),
        ("flux", float),
        # Second moments in excess of the PSF's, as xx, xy, yy: this point's own PSF error.
        ("moments", float, 3),
        # The mean second moment that the last search measured beyond the PSF's, in square pixels.
        ("size", float),
        ("size_err", float),
        # How many times neighbours and a host raise the flux's error.
        ("crowding", float),
        # The error of a variable's flux, for its steady part not being told from a host's light.
        ("baseline_err", float),
        # How far from this place its changes may lie, in pixels.
        ("place_err", float),
        # Named by the user.
        ("given", bool),
        # Many frames lack its core, so it was fitted in the frames; and it is bright enough to have
        # saturated.
        ("masked", bool),
        ("saturated", bool),
        ("variable", bool),
        # Its changes place it better than its mean light does, so the descent does not move it.
        ("pinned", bool),
        # Its flux is zero in its quiet frames, so its changes fix its mean.
        ("transient", bool),
        ("moving", bool),
        # Its place, counted from 1, among the points that all bands have; zero for one band alone.
        ("shared", int),
    ]
)
VISIT = np.dtype(
    [
        # The flux in this frame, less the mean one.
        ("change", float),
        # From the mean position, in x and y.
        ("offset", float, 2),
        # The user says that it is not there; or its light curve is on its floor.
        ("absent", bool),
        ("quiet", bool),
    ]
)
TABLE = np.dtype(
    [
        *((name, float) for name in ("x", "y", "flux", "flux_err")),
        ("variable", bool),
        ("size", float),
        ("size_err", float),
        ("named", bool),
        ("moving", bool),
        *((name, float) for name in ("pm_x", "pm_x_err", "pm_y", "pm_y_err", "ref_epoch")),
    ]
)
CURVE = np.dtype([("flux", float), ("flux_err", float)])
CHANGE = np.dtype(
    [
        *((name, float) for name in ("x", "y", "flux", "flux_err")),
        ("new", bool),
        ("change", float),
        ("named", bool),
    ]
)


@dataclasses.dataclass(frozen=True)
class Points:
    """Unresolved sources, in the frames' pixels."""

    rows: np.ndarray
    """A `RECORD` for each."""

    visits: np.ndarray
    """A `VISIT` for each point and frame."""

    @classmethod
    def at(cls, positions: np.ndarray, frames: int, **values: object) -> Self:
        """Make points at rows of x and y, with some fields set and the rest zero."""
        rows = np.zeros(len(positions), RECORD)
        rows["x"], rows["y"] = np.reshape(positions, (-1, 2)).T
        for name, value in {"crowding": 1.0, "size": np.nan, "size_err": np.nan, **values}.items():
            rows[name] = value
        return cls(rows, np.zeros((len(rows), frames), VISIT))

    @classmethod
    def named(cls, positions: np.ndarray, absent: np.ndarray) -> Self:
        """Make the user's points, given whether each is absent from each frame."""
        return cls.at(positions, absent.shape[1], given=True).with_visits(absent=absent, quiet=absent)

    @classmethod
    def none(cls, frames: int) -> Self:
        """Make the empty set."""
        return cls.at(np.zeros((0, 2)), frames)

    def __len__(self) -> int:
        return len(self.rows)

    def __add__(self, other: Self) -> Self:
        return type(self)(np.concatenate([self.rows, other.rows]), np.vstack([self.visits, other.visits]))

    def select(self, index: np.ndarray | slice, frames: np.ndarray | slice = slice(None)) -> Self:
        """Return some of the points, in some of the frames."""
        return type(self)(self.rows[index], self.visits[index][:, frames])

    def within(self, corner: tuple[int, int], shape: tuple[int, int], frames: np.ndarray) -> Self:
        """Return the points of a part of the image, counted from its first x and y, in some of the frames."""
        local = self.positions - corner
        is_inside = ((local > -0.5) & (local < np.array(shape[::-1]) - 0.5)).all(axis=1)
        return self.updated(x=local[:, 0], y=local[:, 1]).select(is_inside, frames)

    def updated(self, **values: object) -> Self:
        """Return a copy with some fields replaced."""
        rows = self.rows.copy()
        for name, value in values.items():
            rows[name] = value
        return type(self)(rows, self.visits)

    def with_visits(self, **values: object) -> Self:
        """Return a copy with some fields of `visits` replaced."""
        visits = self.visits.copy()
        for name, value in values.items():
            visits[name] = value
        return type(self)(self.rows, visits)

    @property
    def changes(self) -> np.ndarray:
        """Indexed (point, frame): the flux in a frame, less the mean one."""
        return self.visits["change"]

    @property
    def offsets(self) -> np.ndarray:
        """Indexed (point, frame, 2): the x and y in a frame, less the mean ones."""
        return self.visits["offset"]

    @property
    def positions(self) -> np.ndarray:
        """Rows of x and y."""
        return np.column_stack([self.rows["x"], self.rows["y"]])

    @property
    def certain(self) -> np.ndarray:
        """Which are points whatever their measured size."""
        return np.any(
            [self.rows[name] for name in ("given", "masked", "variable", "moving", "shared")], axis=0
        )

    def held(self, width: float) -> np.ndarray:
        """Return which are measured in the single frames alone, for a PSF of some width.

        The light that all frames share says nothing of a transient, or of a point that leaves its own image.
        """
        held, is_moving = self.rows["transient"].copy(), self.rows["moving"]
        held[is_moving] |= np.square(self.offsets[is_moving]).sum(axis=2).max(axis=1, initial=0) > width**2
        return held


def gaussian_profiles(points: Points, factor: int, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' Gaussians of ``sigma`` latent pixels: rows of their first x and y, and profiles.

    Those are indexed (point, x or y, pixel), and have unit sums.
    """
    centers = (points.positions + 0.5) * factor - 0.5
    reach = int(np.ceil(6 * sigma)) + 1
    corners = np.rint(centers).astype(int) - reach
    offsets = corners[..., None] + np.arange(2 * reach + 1) - centers[..., None]
    # A much narrower Gaussian would snap to the nearest pixel; sharing between two keeps the position.
    profiles = np.exp(-0.5 * (offsets / sigma) ** 2) if sigma >= 0.5 else np.maximum(1 - np.abs(offsets), 0)
    return corners, profiles / profiles.sum(axis=-1, keepdims=True)


def draw(points: Points, shape: tuple[int, int], factor: int, sigma: float) -> np.ndarray:
    """Return the points on the latent grid, as Gaussians of ``sigma`` latent pixels with their fluxes."""
    corners, profiles = gaussian_profiles(points, factor, sigma)
    image = np.zeros((shape[0] * factor, shape[1] * factor), np.float32)
    stamps = points.rows["flux"][:, None, None] * profiles[:, 1, :, None] * profiles[:, 0, None, :]
    add_stamps(image, stamps, corners)
    return image
