"""Results that have a picture and a file."""

import abc
import base64
import html
import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .files import refuse_existing, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Written(abc.ABC):
    """A result that has a picture and a file."""

    @abc.abstractmethod
    def plot(self) -> "Figure":
        """Return the picture."""

    @abc.abstractmethod
    def _hdus(self) -> list[Any]: ...

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one FITS file, with an extension named for each image and table."""
        from astropy.io import fits

        if not overwrite:
            refuse_existing([Path(path)], "Pass overwrite=True to replace it.")
        with replacing(Path(path)) as partial:
            fits.HDUList(self._hdus()).writeto(partial)


class Shown(Written):
    """A result that a notebook shows by its picture."""

    def _repr_png_(self) -> bytes:
        png = io.BytesIO()
        self.plot().savefig(png, format="png", dpi=100)
        return png.getvalue()

    def _repr_html_(self) -> str:
        picture = f"data:image/png;base64,{base64.b64encode(self._repr_png_()).decode()}"
        text = f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'
        return f'<img alt="The result\'s images, side by side" src="{picture}">{text}'
