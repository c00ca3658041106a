"""Loading the pickles inside Piff models, and nothing else that a pickle could ask for."""

import importlib
import io
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError

_CLASSES = {
    "coord.angle": "Angle AngleUnit",
    "coord.angleunit": "AngleUnit",
    "coord.celestial": "CelestialCoord",
    "galsim.bounds": "BoundsD BoundsI",
    "galsim.fitswcs": "GSFitsWCS",
    "galsim.gsparams": "GSParams",
    "galsim.image": "Image",
    "galsim.interpolant": "Cubic Lanczos Linear Quintic",
    "galsim.interpolatedimage": "InterpolatedImage",
    "galsim.position": "PositionD PositionI",
    "galsim.wcs": "AffineTransform JacobianWCS OffsetWCS PixelScale",
    "numpy": "ndarray float32 float64 int32 int64",
    "piff.basis_interp": "BasisPolynomial",
    "piff.mean_interp": "Mean",
    "piff.outliers": "ChisqOutliers",
    "piff.pixelgrid": "PixelGrid",
    "piff.simplepsf": "SimplePSF",
    "piff.star": "Star StarData StarFit",
}


def _dtype(*arguments: Any) -> np.dtype:
    dtype = np.dtype(*arguments)
    if dtype.kind not in "biufcSU":
        raise InputError(f"Its pickle holds an array of {dtype}, which is not allowed.")
    return dtype


def _scalar(dtype: np.dtype, data: bytes) -> Any:
    return np.frombuffer(data, dtype)[0]


def _empty_array(*_: Any) -> np.ndarray:
    return np.empty(0)


def _from_buffer(data: bytes, dtype: np.dtype, shape: tuple[int, ...], order: Any) -> np.ndarray:
    return np.frombuffer(data, dtype).reshape(shape, order=order).copy()


_FUNCTIONS = {
    "numpy.dtype": _dtype,
    **{f"numpy.{core}.multiarray.scalar": _scalar for core in ("core", "_core")},
    **{f"numpy.{core}.multiarray._reconstruct": _empty_array for core in ("core", "_core")},
    **{f"numpy.{core}.numeric._frombuffer": _from_buffer for core in ("core", "_core")},
}


class _Unpickler(pickle._Unpickler):
    """The pure-Python unpickler, since only its opcodes can be overridden."""

    dispatch = pickle._Unpickler.dispatch.copy()
    stack: list[Any]

    def __init__(self, data: bytes, substitutes: Mapping[str, Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._substitutes = {**_FUNCTIONS, **substitutes}

    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" in self._substitutes:
            return self._substitutes[f"{module}.{name}"]
        if name not in _CLASSES.get(module, "").split():
            raise InputError(f"Its pickle asks for {module}.{name}, which is not on the allow-list.")
        return getattr(importlib.import_module(module), name)

    def _call(self) -> None:
        # Allowed classes may be filled in but not called: PixelGrid's constructor evaluates a string.
        arguments, function = self.stack.pop(), self.stack.pop()
        if not any(function is allowed for allowed in self._substitutes.values()):
            raise InputError(f"Its pickle calls {function!r}, which is not allowed.")
        self.stack.append(function(*arguments))

    def _fill(self) -> None:
        if callable(self.stack[-2]) and hasattr(self.stack[-2], "__qualname__"):
            raise InputError("Its pickle alters a class or function, which is not allowed.")
        self.load_build()  # type: ignore[attr-defined]

    def _instantiate(self, *_: Any) -> None:
        raise InputError("Its pickle calls a constructor, which is not allowed.")

    dispatch[pickle.REDUCE[0]] = _call  # type: ignore[assignment]
    dispatch[pickle.BUILD[0]] = _fill  # type: ignore[assignment]


def load(data: bytes, substitutes: Mapping[str, Any] | None = None) -> Any:
    """Unpickle, with ``substitutes`` standing in for further classes and functions by their full names."""
    try:
        return _Unpickler(data, substitutes or {}).load()
    except InputError:
        raise
    except Exception as error:  # A damaged pickle can fail in any way.
        raise InputError(f"Its pickle cannot be read: {error!r}") from error
