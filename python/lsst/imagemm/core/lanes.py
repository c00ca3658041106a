"""Sixteen floats as one value of compiled code, for loops that Numba does not vectorise.

LLVM maps them onto whatever vectors the machine has. Places are flat indices into C-ordered arrays, and are
not checked. Double precision can only be loaded, combined and totalled.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

from .native import inner, native

LANES = 16
VECTOR = ir.VectorType(ir.FloatType(), LANES)
FUSED = ("contract",)
"""The flag that lets a product and a sum become one instruction."""


class _Lanes(numba.types.Type):
    def __init__(self, dtype: Any) -> None:
        super().__init__(f"Lanes({dtype})")
        self.dtype = dtype


_TYPE = _Lanes(numba.float32)


@register_model(_Lanes)
def _model(manager: Any, kind: _Lanes) -> Any:
    return models.PrimitiveModel(
        manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES)
    )


class Memory:
    """An array, while code is being generated."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any) -> None:
        self._builder, self._data = builder, context.make_array(kind)(context, builder, array).data
        self._pointer = ir.VectorType(context.get_value_type(kind.dtype), LANES).as_pointer()

    def address(self, at: Any) -> Any:
        """Point to one element."""
        return self._builder.gep(self._data, [at])

    def item(self, at: Any) -> Any:
        """Read one element."""
        return self._builder.load(self.address(at))

    def load(self, at: Any) -> Any:
        """Read a vector."""
        return self._builder.load(self._vector(at), align=4)

    def store(self, at: Any, vector: Any) -> None:
        """Write a vector."""
        self._builder.store(vector, self._vector(at), align=4)

    def _vector(self, at: Any) -> Any:
        return self._builder.bitcast(self.address(at), self._pointer)


def _shuffled(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), LANES)(picks))


def _interleaved(builder: Any, first: Any, second: Any, run: int, group: int) -> list[Any]:
    """Take runs of lanes from two vectors in turn: from the lower half of each group, and from the upper."""
    picks = [
        n // group * group + n % group // (2 * run) * run + n % run + LANES * (n // run % 2)
        for n in range(LANES)
    ]
    return [_shuffled(builder, first, second, [n + half for n in picks]) for half in (0, group // 2)]


def repeated(builder: Any, number: Any) -> Any:
    """Generate the vector that has one number in all its lanes."""
    vector = builder.insert_element(VECTOR(None), number, ir.IntType(32)(0))
    return _shuffled(builder, vector, vector, [0] * LANES)


def is_floats(*arrays: Any) -> bool:
    """Return whether some of Numba's types are those of C-ordered float32 arrays."""
    return all(array.dtype == numba.float32 and array.layout == "C" for array in arrays)


def _load(_: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return Memory(context, builder, array, values[0]).load(values[1])

    return array.layout == "C" and (_Lanes(array.dtype)(array, numba.intp), generate)


def _store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        Memory(context, builder, array, values[0]).store(*values[1:])

    return is_floats(array) and (numba.void(array, numba.intp, _TYPE), generate)


def _spread(_: Any, number: Any) -> Any:
    return _TYPE(numba.float32), lambda context, builder, signature, values: repeated(builder, values[0])


def _total(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (terms,), half = values, LANES
        while half := half // 2:
            terms = builder.fadd(terms, _shuffled(builder, terms, terms, [n ^ half for n in range(LANES)]))
        return builder.extract_element(terms, ir.IntType(32)(0))

    return vector.dtype(vector), generate


def _transpose(_: Any, source: Any, start: Any, step: Any, target: Any, first: Any, stride: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        read, written = (Memory(context, builder, signature.args[n], values[n]) for n in (0, 3))
        reads, writes = (
            [builder.add(values[n], builder.mul(values[n + 1], values[n].type(row))) for row in range(LANES)]
            for n in (1, 4)
        )
        rows: list[Any] = []
        for quarter in range(0, LANES, 4):
            # Squares of four are turned by the shuffles that stay within 128 bits, which all machines have.
            a, b, c, d = map(read.load, reads[quarter : quarter + 4])
            halves = zip(_interleaved(builder, a, b, 1, 4), _interleaved(builder, c, d, 1, 4), strict=True)
            rows += [row for pair in halves for row in _interleaved(builder, *pair, 2, 4)]
        for size in (4, 8):
            for n in (n for n in range(LANES) if not n & size):
                rows[n], rows[n + size] = _interleaved(builder, rows[n], rows[n + size], size, 2 * size)
        for at, row in zip(writes, rows, strict=True):
            written.store(at, row)

    place = numba.intp, numba.intp
    return is_floats(source, target) and (numba.void(source, *place, target, *place), generate)


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
spread: Any = intrinsic(_spread)
"""Puts one number into all lanes."""

total: Any = intrinsic(_total)
transpose: Any = intrinsic(_transpose)
"""Copies a square of `LANES` rows, turned over. Each array comes with its first place and its rows' step."""


def _define(symbol: Any, instruct: Any) -> None:
    @intrinsic
    def operate(_: Any, first: Any, second: Any) -> Any:
        return first(first, first), lambda context, builder, signature, values: instruct(builder, *values)

    @overload(symbol)
    def choose(first, second):  # type: ignore[no-untyped-def]  # Numba compares the annotations.
        return (
            (lambda first, second: operate(first, second))
            if isinstance(first, _Lanes) and first == second
            else None
        )


_define(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=FUSED))
_define(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=FUSED))
_define(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=FUSED))
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))


@inner
def whole(length: int) -> int:
    """Round up to whole vectors."""
    return -(-length // LANES) * LANES


@native
def aligned(size: int) -> np.ndarray:
    """Return room for some float32 values. No vector at a multiple of `LANES` straddles two cache lines."""
    room = np.empty(size + LANES, np.float32)
    first = LANES - np.int64(room.ctypes.data) // 4 % LANES
    return room[first : first + size]


@inner
def weighted_sum(array: np.ndarray, at: int, step: int, taps: np.ndarray, count: int) -> Any:
    """Return the sum of ``count`` vectors that lie ``step`` apart, each times its tap."""
    light = spread(0)
    for n in range(count):
        light = light + spread(taps[np.uint64(n)]) * load(array, at + n * step)
    return light


@native
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply matrices that are too small for BLAS. The right one's rows are whole vectors.

    The left one may have spare columns.
    """
    (count, width), last = right.shape, len(left) - 1
    result = aligned(len(left) * width).reshape(len(left), width)
    for first in range(0, len(left), 6):
        # Six sums at once hide each other's delay. Past the last row, it is repeated.
        a, b, c = first, min(first + 1, last), min(first + 2, last)
        d, e, f = min(first + 3, last), min(first + 4, last), min(first + 5, last)
        for column in range(0, width, LANES):
            p = q = r = s = t = u = spread(0)
            for k in range(np.uint64(count)):
                row = load(right, np.int64(k) * width + column)
                p, q, r = (
                    p + spread(left[a, k]) * row,
                    q + spread(left[b, k]) * row,
                    r + spread(left[c, k]) * row,
                )
                s, t, u = (
                    s + spread(left[d, k]) * row,
                    t + spread(left[e, k]) * row,
                    u + spread(left[f, k]) * row,
                )
            for line, sums in ((a, p), (b, q), (c, r), (d, s), (e, t), (f, u)):
                store(result, line * width + column, sums)
    return result
