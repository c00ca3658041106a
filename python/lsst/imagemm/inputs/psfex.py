"""PSFEx models: a polynomial in position whose coefficients are images."""

import dataclasses
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..limits import check_psf_shape


@dataclasses.dataclass(frozen=True)
class PsfexModel:
    """Draws a stamp when called with x and y."""

    components: np.ndarray
    """Indexed (term, y, x), with the terms ordered 1, u, u^2, ..., v, uv, ..."""

    degree: int
    zero: tuple[float, float]
    scale: tuple[float, float]
    step: float
    """The size of a model pixel in image pixels."""

    def __post_init__(self) -> None:
        if len(self.components) != (self.degree + 1) * (self.degree + 2) // 2 or not self.step > 0:
            raise InputError("A PSFEx model that is not one polynomial in x and y is not supported.")
        check_psf_shape(tuple(int(side * self.step) | 1 for side in self.components.shape[1:]))

    @classmethod
    def from_hdu(cls, hdu: Any, row: int = 0) -> Self:
        """Read the table of a ``.psf`` file, or a row of one that has the header's cards as columns."""
        header = {**hdu.header, **{name.upper(): hdu.data[name][row] for name in hdu.columns.names}}
        components = np.array(header["PSF_MASK"], float)
        if "PSFAXIS3" in map(str.upper, hdu.columns.names):
            # Merged tables are padded to their largest model.
            rows, columns = header["PSFAXIS2"], header["PSFAXIS1"]
            components = (
                components.reshape(-1, *components.shape[-2:])
                if components.ndim > 1
                else components.reshape(-1, rows, columns)
            )
            components = components[: header["PSFAXIS3"], :rows, :columns]
        components = components.reshape(-1, *components.shape[-2:])
        if len(components) == 1:
            return cls(components, 0, (0, 0), (1, 1), header["PSF_SAMP"])
        names = [header[key].strip() for key in sorted(header) if key.startswith("POLNAME")]
        if [(name[0], name[-6:]) for name in names] != [("X", "_IMAGE"), ("Y", "_IMAGE")]:
            raise InputError(f"A PSFEx model that depends on {', '.join(names)} is not supported.")
        # SExtractor counts pixels from 1.
        zero = header["POLZERO1"] - 1, header["POLZERO2"] - 1
        return cls(
            components, header["POLDEG1"], zero, (header["POLSCAL1"], header["POLSCAL2"]), header["PSF_SAMP"]
        )

    def __call__(self, x: float, y: float) -> np.ndarray:
        """Draw the model at a position."""
        u, v = (x - self.zero[0]) / self.scale[0], (y - self.zero[1]) / self.scale[1]
        terms = [u**i * v**j for j in range(self.degree + 1) for i in range(self.degree + 1 - j)]
        model = np.tensordot(terms, self.components, 1)
        stamp = self._sampling(model.shape[0]) @ model @ self._sampling(model.shape[1]).T
        return stamp / stamp.sum()

    def _sampling(self, side: int) -> np.ndarray:
        """Return the matrix that samples one axis at image pixels, with PSFEx's Lanczos-5 interpolant."""
        reach = int(side * self.step) // 2
        position = side // 2 + np.arange(-reach, reach + 1)[:, None] / self.step
        offset = np.arange(side) - position
        taps = np.sinc(offset) * np.sinc(offset / 5) * (np.abs(offset) < 5)
        inside = (position >= 0) & (position <= side - 1)
        return np.divide(taps, taps.sum(axis=1, keepdims=True), out=np.zeros_like(taps), where=inside)
