"""Fourier transforms of `LANES` lines at once, by Cooley and Tukey's decimation in frequency.

A strip holds those lines side by side: for each of their points, a vector of real and one of imaginary
parts. Every lane does the same arithmetic, so the widest vectors are used in full.
"""

import cmath
import functools
import math
from typing import Any, NamedTuple, Self

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from ..lanes import FUSED, LANES, VECTOR, Memory, is_floats, repeated
from ..native import native

POINT = 2 * LANES
"""The floats that one point of a strip takes."""

_RADICES = 10, 8, 4, 2, 3, 5, 7, 11


class Plan(NamedTuple):
    """How lines of one length are transformed."""

    radices: np.ndarray
    twiddles: np.ndarray
    """The roots of unity, as real and imaginary parts in turn."""

    starts: np.ndarray
    """For each butterfly of the last stage: the frequency of its first result."""


@functools.lru_cache(64)
def plan(length: int) -> Plan:
    """Return the plan for a length above 1 that has no prime factor above 11."""
    radices, starts, rest = [], np.zeros(1, np.intp), length
    for radix in _RADICES:
        while rest % radix == 0:
            radices.append(radix)
            if (rest := rest // radix) > 1:
                starts = np.add.outer(starts, len(starts) * np.arange(radix)).ravel()
    if rest > 1 or not radices:
        raise ValueError(f"No transform has the length {length}.")
    twiddles = np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64).view(np.float32)
    return Plan(np.array(radices, np.intp), twiddles, starts)


class _Complex:
    """A point of a strip. Arithmetic on it generates the instructions that do it."""

    def __init__(self, builder: Any, real: Any, imag: Any) -> None:
        self._builder, self.real, self.imag = builder, real, imag

    def _each(self, instruction: str, real: Any, imag: Any) -> Self:
        operate = functools.partial(getattr(self._builder, instruction), flags=FUSED)
        return type(self)(self._builder, operate(self.real, real), operate(self.imag, imag))

    def __add__(self, other: Self) -> Self:
        return self._each("fadd", other.real, other.imag)

    def __sub__(self, other: Self) -> Self:
        return self._each("fsub", other.real, other.imag)

    def __mul__(self, factor: Self | complex) -> Self:
        turned = type(self)(self._builder, self._builder.fneg(self.imag), self.real)
        parts = []
        for point, amount in ((self, factor.real), (turned, factor.imag)):
            if isinstance(amount, float):
                if abs(amount) < 1e-9:
                    continue
                amount = VECTOR([amount] * LANES)
            parts.append(point._each("fmul", amount, amount))
        return sum(parts[1:], parts[0])


def _spectrum(points: list[_Complex]) -> list[_Complex]:
    """Return the discrete Fourier transform of a few points."""
    count, half = len(points), len(points) // 2
    if count == 1:
        return points
    root = cmath.exp(-2j * math.pi / count)
    if count % 2 == 0:
        even, odd = (
            _spectrum(points[::2]),
            [point * root**k for k, point in enumerate(_spectrum(points[1::2]))],
        )
        return [a + b for a, b in zip(even, odd, strict=True)] + [
            a - b for a, b in zip(even, odd, strict=True)
        ]
    # Opposite points share their cosines and sines, and so do opposite frequencies.
    sums = [points[n] + points[-n] for n in range(1, half + 1)]
    differences = [points[n] - points[-n] for n in range(1, half + 1)]
    result = [sum(sums, points[0])] * count
    for k in range(1, half + 1):
        cosines = sum((point * (root ** (n * k)).real for n, point in enumerate(sums, 1)), points[0])
        sines = [point * (1j * (root ** (n * k)).imag) for n, point in enumerate(differences, 1)]
        result[k], result[-k] = cosines + (sine := sum(sines[1:], sines[0])), cosines - sine
    return result


def _type_stage(
    _: Any, radix: Any, gap: Any, blocks: Any, strip: Any, roots: Any, starts: Any, result: Any
) -> Any:
    """Split each of a strip's blocks into ``radix`` of ``gap`` points. The last stage fills ``result``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        radix, gap, blocks = values[:3]
        points, table, firsts, ordered = (
            Memory(context, builder, signature.args[n], values[n]) for n in range(3, 7)
        )

        def places(first: Any, step: Any, n: int, size: int = LANES) -> tuple[Any, Any]:
            real = builder.mul(builder.add(first, builder.mul(step, gap.type(n))), gap.type(2 * size))
            return real, builder.add(real, gap.type(size))

        def butterfly(first: Any, step: Any, count: int) -> list[_Complex]:
            return _spectrum(
                [_Complex(builder, *map(points.load, places(first, step, n))) for n in range(count)]
            )

        def write(memory: Memory, real: Any, imag: Any, point: _Complex) -> None:
            memory.store(real, point.real)
            memory.store(imag, point.imag)

        def last_stage(count: int) -> None:
            with cgutils.for_range(builder, blocks) as block:
                first = firsts.item(block.index)
                for k, point in enumerate(
                    butterfly(builder.mul(block.index, gap.type(count)), gap.type(1), count)
                ):
                    write(ordered, *places(first, blocks, k), point)

        def earlier_stage(count: int) -> None:
            with cgutils.for_range(builder, blocks) as block, cgutils.for_range(builder, gap) as n:
                first = builder.add(builder.mul(block.index, builder.mul(gap, gap.type(count))), n.index)
                for k, point in enumerate(butterfly(first, gap, count)):
                    if k:
                        root = places(gap.type(0), builder.mul(n.index, blocks), k, 1)
                        point *= _Complex(builder, *(repeated(builder, table.item(at)) for at in root))
                    write(points, *places(first, gap, k), point)

        for count in _RADICES:
            for comparison, stage in (("==", last_stage), (">", earlier_stage)):
                is_radix = builder.icmp_signed("==", radix, gap.type(count))
                with builder.if_then(
                    builder.and_(is_radix, builder.icmp_signed(comparison, gap, gap.type(1)))
                ):
                    stage(count)

    return is_floats(strip, roots, result) and (
        numba.void(*[numba.intp] * 3, strip, roots, starts, result),
        generate,
    )


_stage: Any = intrinsic(_type_stage)


@native
def transform(strip: np.ndarray, plan: Plan, result: np.ndarray) -> None:
    """Put a strip's transform into another, and spoil the first."""
    gap, blocks = len(plan.twiddles) // 2, 1
    for radix in plan.radices:
        gap //= radix
        _stage(radix, gap, blocks, strip, plan.twiddles, plan.starts, result)
        blocks *= radix
