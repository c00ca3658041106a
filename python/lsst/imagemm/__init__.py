"""ImageMM for the LSST Science Pipelines: one sharp latent sky, fitted to all exposures at once.

The names in ``__all__`` are the public interface. Importing them does not import TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import DivergenceError, InputError

if TYPE_CHECKING:
    from .arrays import Restoration, restore, restore_bands
    from .cutouts.colour import ColourCutout
    from .cutouts.restoring import restore_cutout
    from .cutouts.result import Cutout
    from .difference import Difference
    from .stored import read_result
    from .tasks.bands import ImageMMBandsConfig, ImageMMBandsTask
    from .tasks.compare import CompareImageMMConfig, CompareImageMMTask
    from .tasks.imagemm import ImageMMConfig, ImageMMTask
    from .tasks.subtract import SubtractImageMMConfig, SubtractImageMMTask
    from .verdict import Verdict

__all__ = [
    "ColourCutout",
    "CompareImageMMConfig",
    "CompareImageMMTask",
    "Cutout",
    "Difference",
    "DivergenceError",
    "ImageMMBandsConfig",
    "ImageMMBandsTask",
    "ImageMMConfig",
    "ImageMMTask",
    "InputError",
    "Restoration",
    "SubtractImageMMConfig",
    "SubtractImageMMTask",
    "Verdict",
    "read_result",
    "restore",
    "restore_bands",
    "restore_cutout",
]
__version__ = "1.0.0"


_MODULES = {
    **dict.fromkeys(("CompareImageMMConfig", "CompareImageMMTask"), ".tasks.compare"),
    **dict.fromkeys(("ImageMMConfig", "ImageMMTask"), ".tasks.imagemm"),
    **dict.fromkeys(("Restoration", "restore", "restore_bands"), ".arrays"),
    **dict.fromkeys(("ImageMMBandsConfig", "ImageMMBandsTask"), ".tasks.bands"),
    **dict.fromkeys(("SubtractImageMMConfig", "SubtractImageMMTask"), ".tasks.subtract"),
    "ColourCutout": ".cutouts.colour",
    "Difference": ".difference",
    "read_result": ".stored",
    "Verdict": ".verdict",
    "Cutout": ".cutouts.result",
    "restore_cutout": ".cutouts.restoring",
}


def __getattr__(name: str) -> Any:
    # Each takes seconds to import, which the others and the command's help do not need.
    if name in _MODULES:
        return getattr(importlib.import_module(_MODULES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
