"""afw's PSF classes, and the kernels and functions that they are made of."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from ...detector import Psf
from ...errors import InputError
from ...limits import check_psf_shape
from ..psfex import PsfexModel
from .archive import Archive, Reader, Record, pair

type Catalogs = list[list[Record]]


def _offsets(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y of a stamp's pixels, from its centre."""
    width, height = (int(side) for side in pair(record, "dimensions"))
    check_psf_shape((height, width))
    if "center" in record or "center_x" in record:
        center = pair(record, "center")
    else:
        center = np.array([width // 2, height // 2])
    return np.arange(width) - center[0], np.arange(height)[:, None] - center[1]


def _centered(stamp: np.ndarray, record: Record) -> np.ndarray:
    """Normalise a stamp, and pad it so that afw's centre is its geometric one."""
    x, y = _offsets(record)
    padding = [
        (max(0, int(axis.max() + axis.min())), max(0, -int(axis.max() + axis.min()))) for axis in (y, x)
    ]
    return np.pad(stamp / stamp.sum(), padding)


def _double_gaussian(x: np.ndarray, y: np.ndarray, sigma1: float, sigma2: float, ratio: float) -> np.ndarray:
    square = x**2 + y**2
    return np.exp(-square / (2 * sigma1**2)) + ratio * np.exp(-square / (2 * sigma2**2))


def _elliptical_gaussian(
    x: np.ndarray, y: np.ndarray, sigma1: float, sigma2: float, angle: float
) -> np.ndarray:
    turned = (x + 1j * y) * np.exp(-1j * angle)
    return np.exp(-0.5 * ((turned.real / sigma1) ** 2 + (turned.imag / sigma2) ** 2))


def _gaussian_psf(_: Archive, catalogs: Catalogs) -> Psf:
    row = catalogs[0][0]
    shape = (row["sigma"], 1, 0) if "sigma" in row else (row["sigma1"], row["sigma2"], row["b"])
    stamp = _centered(_double_gaussian(*_offsets(row), *shape), row)
    return lambda x, y: stamp


def _triangle(coefficients: Any) -> np.ndarray:
    """Lay out terms that come by total degree, and within it by rising power of y."""
    values = np.atleast_1d(coefficients)
    size = int(np.sqrt(2 * len(values)))
    square = np.zeros((size, size))
    for value, index in zip(values, ((n - j, j) for n in range(size) for j in range(n + 1)), strict=True):
        square[index] = value
    return square


def _polynomial(_: Archive, catalogs: Catalogs) -> Callable[[float, float], Any]:
    terms = _triangle(catalogs[0][0]["coefficients"])
    return lambda x, y: polynomial.polyval2d(x, y, terms)


def _chebyshev(_: Archive, catalogs: Catalogs) -> Callable[[float, float], Any]:
    row = catalogs[0][0]
    terms, low, high = _triangle(row["coefficients"]), pair(row, "min"), pair(row, "max")
    middle, half = (low + high) / 2, (high - low) / 2
    return lambda x, y: chebyshev.chebval2d((x - middle[0]) / half[0], (y - middle[1]) / half[1], terms)


def _spatial_functions(archive: Archive, row: Record) -> list[Callable[[float, float], Any]]:
    readers = {"PolynomialFunction2D": _polynomial, "Chebyshev1Function2D": _chebyshev}
    numbers = np.atleast_1d(row.get("spatialfunctions", []))
    return [archive.read(number, "PSF's spatial function", readers) for number in numbers]


def _fixed_kernel(_: Archive, catalogs: Catalogs) -> tuple[Record, Psf]:
    row = catalogs[0][0]
    image = np.array(row["image"], float).reshape(pair(row, "dimensions")[::-1])
    return row, lambda x, y: image


def _analytic_kernel(archive: Archive, catalogs: Catalogs) -> tuple[Record, Psf]:
    row = catalogs[0][0]
    readers: dict[str, Reader[tuple[Any, Record]]] = {
        "GaussianFunction2D": lambda _, found: (_elliptical_gaussian, found[0][0]),
        "DoubleGaussianFunction2D": lambda _, found: (_double_gaussian, found[0][0]),
    }
    profile, fixed = archive.read(row["kernelfunction"], "PSF's kernel function", readers)
    varying = _spatial_functions(archive, row)
    return row, lambda x, y: profile(*_offsets(row), *([f(x, y) for f in varying] or fixed.values()))


def _combined_kernel(archive: Archive, catalogs: Catalogs) -> tuple[Record, Psf]:
    row = catalogs[0][0]
    numbers = np.atleast_1d(row["components"])
    basis = [
        archive.read(number, "PSF's basis kernel", {"FixedKernel": _fixed_kernel})[1](0, 0)
        for number in numbers
    ]
    varying = _spatial_functions(archive, row)
    if not varying and "params" not in row:
        raise InputError("Its PSF kernel has neither spatial functions nor parameters.")
    return row, lambda x, y: np.tensordot(
        [f(x, y) for f in varying] or np.atleast_1d(row["params"]), basis, 1
    )


def _kernel_psf(archive: Archive, catalogs: Catalogs) -> Psf:
    readers = {
        "FixedKernel": _fixed_kernel,
        "AnalyticKernel": _analytic_kernel,
        "LinearCombinationKernel": _combined_kernel,
    }
    row, draw = archive.read(catalogs[0][0]["kernel"], "PSF kernel", readers)
    return lambda x, y: _centered(draw(x, y), row)


def _psfex_psf(_: Archive, catalogs: Catalogs) -> Psf:
    sizes, model = catalogs[0][0], catalogs[1][0]
    if (sizes["ndim"], sizes["ngroup"]) != (2, 1):
        raise InputError("A PSFEx model that is not one polynomial in x and y is not supported.")
    components = np.array(model["_comp"], float).reshape(-1, *model["_size"][1::-1])
    zero, scale = tuple(model["_context_first"]), tuple(model["_context_second"])
    return PsfexModel(components, int(np.ravel(model["degree"])[0]), zero, scale, float(sizes["_pixstep"]))


def _piff_psf(_: Archive, catalogs: Catalogs) -> Psf:
    from ..piff_models import from_afw_pickle

    return from_afw_pickle(bytes(catalogs[0][0]["bytes"]))


PSF_READERS: dict[str, Reader[Psf]] = {
    "GaussianPsf": _gaussian_psf,
    "SingleGaussianPsf": _gaussian_psf,
    "DoubleGaussianPsf": _gaussian_psf,
    "KernelPsf": _kernel_psf,
    "PcaPsf": _kernel_psf,
    "PsfexPsf": _psfex_psf,
    "PiffPsf": _piff_psf,
}
