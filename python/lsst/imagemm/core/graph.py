"""Running functions of tensors as TensorFlow graphs. Each accepts every shape, and so is traced once."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import numpy as np

from ..errors import InputError
from .runtime import load_tensorflow, note_start

tf = load_tensorflow()

type Tensor = Any

TRACES: dict[tuple[Any, ...], Callable[[list[Any]], Any]] = {}
"""What runs each function, for each kind of arguments that it has had."""

_TRACING = threading.Lock()

_AS_WRITTEN = tf.compat.v1.ConfigProto(
    graph_options={"rewrite_options": {"disable_meta_optimizer": True}}
).SerializeToString()
"""TensorFlow's optimiser takes a second over these graphs, and makes them no faster."""

_OUT_OF_MEMORY = "Dst tensor is not initialized", "Failed to create cuFFT"
"""A copy to a GPU and the plan of an FFT report a full memory as internal errors, in these words."""


def graph[F: Callable[..., Any]](function: F) -> F:
    """Decorate a function of tensors, which then runs on the device that its first tensor is on.

    Arguments and results may be nested in tuples. Arrays and numbers become tensors. Text, booleans and
    `None` stay as they are, and each value of theirs has a graph of its own.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return run(function, arguments) if tf.executing_eagerly() else function(*arguments)

    return cast(F, call)


def run(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call a function as `graph` describes. XLA stays off, since it would compile anew for every shape."""
    leaves = [*map(typed, _leaves(arguments))]
    key = function, *(leaf if is_static(leaf) else (leaf.dtype, leaf.ndim) for leaf in leaves)
    if key not in TRACES:
        with _TRACING:
            TRACES[key] = TRACES.get(key) or _traced(function, _filled(arguments, map(_spec, leaves)))
    inputs = [leaf for leaf in leaves if not is_static(leaf)]
    with placed_on(next(leaf.device for leaf in inputs if not isinstance(leaf, np.ndarray))):
        return TRACES[key](inputs)


@contextlib.contextmanager
def placed_on(device: str) -> Iterator[None]:
    """Run operations on a device of TensorFlow's, and explain the error if its memory runs out."""
    try:
        with tf.device(device):
            yield
    except (tf.errors.ResourceExhaustedError, tf.errors.InternalError) as error:
        is_full = any(words in error.message for words in _OUT_OF_MEMORY)
        if not (is_full or isinstance(error, tf.errors.ResourceExhaustedError)):
            raise
        name = device.rpartition("device:")[2]
        remedies = "Lower tile_size or factor, or restore a smaller image"
        if "GPU" in name:
            remedies += "; or use fewer cores, which each fit a tile; or set device='cpu'"
        raise InputError(f"The fit does not fit into the memory of {name}. {remedies}.") from None


def is_static(leaf: Any) -> bool:
    """Return whether an argument stays a Python value."""
    return leaf is None or isinstance(leaf, (str, bool))


def typed(leaf: Any) -> Any:
    """Return an argument, with a number as an array of 32 bits."""
    if isinstance(leaf, (float, np.floating)):
        return np.array(leaf, np.float32)
    is_whole = isinstance(leaf, (int, np.integer)) and not isinstance(leaf, bool)
    return np.array(leaf, np.int32) if is_whole else leaf


def _leaves(nest: Any) -> list[Any]:
    """Return what nested tuples hold. On a small image, `tf.nest` would take longer than the graph does."""
    return [leaf for part in nest for leaf in _leaves(part)] if isinstance(nest, tuple) else [nest]


def _filled(nest: Any, leaves: Iterator[Any]) -> Any:
    """Undo `_leaves`, with other values."""
    if not isinstance(nest, tuple):
        return next(leaves)
    return getattr(nest, "_make", tuple)([_filled(part, leaves) for part in nest])


def _spec(leaf: Any) -> Any:
    return leaf if is_static(leaf) else tf.TensorSpec([None] * leaf.ndim, leaf.dtype)


def _traced(function: Callable[..., Any], specs: tuple[Any, ...]) -> Callable[[list[Any]], Any]:
    """Return what runs a function on the flat list of its tensors."""
    note_start()

    def flat(*tensors: Tensor) -> Any:
        return function(*_with_tensors(specs, tensors))

    signature = [spec for spec in _leaves(specs) if not is_static(spec)]
    whole = tf.function(flat, input_signature=signature, autograph=False)
    if len(tf.config.list_logical_devices()) > 1:
        return lambda tensors: whole(*tensors)
    return _in_calling_thread(whole)


def _with_tensors(nest: Any, tensors: Iterable[Tensor]) -> Any:
    """Return nested tuples with some tensors in place of all that is not static."""
    given = iter(tensors)
    return _filled(nest, (leaf if is_static(leaf) else next(given) for leaf in _leaves(nest)))


def _in_calling_thread(function: Any) -> Callable[[list[Any]], Any]:
    """Call a graph as one operation. As a function it goes to a pool, and a core idles at each hand-over."""
    # This keeps each loop whole; split into switches, it would need the pool.
    with tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR"):
        traced = function.get_concrete_function()
    kinds = [tensor.dtype for tensor in traced.outputs]
    layout = traced.structured_outputs
    return lambda tensors: _with_tensors(
        layout, tf.raw_ops.PartitionedCall(args=tensors, Tout=kinds, f=traced, config_proto=_AS_WRITTEN)
    )
