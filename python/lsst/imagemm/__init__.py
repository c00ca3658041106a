"""ImageMM for the LSST Science Pipelines: one sharp latent sky, fitted to all exposures at once.

The names in ``__all__`` are the public interface. Importing them does not import TensorFlow.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .arrays import Restoration, restore
from .errors import DivergenceError, InputError
from .verdict import Verdict

if TYPE_CHECKING:
    from .cutouts.restoring import restore_cutout
    from .cutouts.result import Cutout
    from .tasks.compare import CompareImageMMConfig, CompareImageMMTask
    from .tasks.imagemm import ImageMMConfig, ImageMMTask

__all__ = [
    "CompareImageMMConfig",
    "CompareImageMMTask",
    "Cutout",
    "DivergenceError",
    "ImageMMConfig",
    "ImageMMTask",
    "InputError",
    "Restoration",
    "Verdict",
    "restore",
    "restore_cutout",
]
__version__ = "1.0.0"


_MODULES = {
    **dict.fromkeys(("CompareImageMMConfig", "CompareImageMMTask"), ".tasks.compare"),
    **dict.fromkeys(("ImageMMConfig", "ImageMMTask"), ".tasks.imagemm"),
    "Cutout": ".cutouts.result",
    "restore_cutout": ".cutouts.restoring",
}


def __getattr__(name: str) -> Any:
    # The middleware takes seconds to import, and `restore` does not need it.
    if name in _MODULES:
        return getattr(importlib.import_module(_MODULES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
