"""Frames as callers hold them: arrays, masked arrays, quantities and ``CCDData``, or lists of those."""

import sys
from typing import Any

import numpy as np

from .errors import InputError


def _parts(values: Any) -> list[Any] | None:
    """Return the frames of a list that holds more than plain numbers."""
    is_rich = isinstance(values, list | tuple) and any(
        hasattr(v, "mask") or hasattr(v, "unit") for v in values
    )
    return list(values) if is_rich else None


def unit_of(values: Any) -> Any:
    """Return the astropy unit of some frames, which is the first one's; `None` if they have none."""
    units = [getattr(part, "unit", None) for part in _parts(values) or [values]]
    if len({unit is None for unit in units}) > 1:
        raise InputError("Some of the images have a unit and some have none.")
    return units[0]


def own_variances(images: Any) -> Any:
    """Return the uncertainties that ``CCDData`` carry."""
    uncertainties = [getattr(image, "uncertainty", None) for image in _parts(images) or [images]]
    if any(uncertainty is None for uncertainty in uncertainties):
        raise InputError("variances is None, but not every image is a CCDData with an uncertainty.")
    return uncertainties if _parts(images) else uncertainties[0]


def _plain(values: Any, unit: Any, blank: float) -> np.ndarray:
    if parts := _parts(values):
        return np.array([_plain(part, unit, blank) for part in parts])
    if "astropy.nddata" in sys.modules:
        from astropy.nddata import NDData, NDUncertainty, VarianceUncertainty

        if isinstance(values, NDUncertainty):
            values = values.represent_as(VarianceUncertainty)
            return _converted(np.asarray(values.array), values.unit, unit)
        if isinstance(values, NDData):
            data = _converted(np.asarray(values.data), values.unit, unit)
            return data if values.mask is None else np.where(values.mask, blank, data)
    mask = getattr(values, "mask", False)
    data = np.ma.getdata(values) if np.ma.isMaskedArray(values) else getattr(values, "unmasked", values)
    array = _converted(np.asarray(data), getattr(data, "unit", None), unit)
    return np.where(mask, blank, array) if np.any(mask) else array


def _converted(array: np.ndarray, own: Any, unit: Any) -> np.ndarray:
    return array if own is None or unit is None or own == unit else own.to(unit, array)


def as_array(
    name: str, values: Any, shape: tuple[int, ...] | None = None, unit: Any = None, blank: float = np.nan
) -> np.ndarray:
    """Return plain numbers in ``unit``, ``blank`` where masked, broadcast to the images' ``shape``."""
    try:
        array = _plain(values, unit, blank)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"the dtype is {array.dtype}")
    except (TypeError, ValueError) as error:
        wanted = "" if unit is None else f", in {unit}"
        raise InputError(f"{name} must be real numbers in frames of one shape{wanted}: {error}") from error
    if shape is None:
        return array
    try:
        return np.broadcast_to(array[:, None, None] if array.ndim == 1 else array, shape)
    except ValueError:
        raise InputError(f"{name} has shape {array.shape}, but the images have {shape}.") from None
