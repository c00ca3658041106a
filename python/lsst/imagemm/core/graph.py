"""Running functions of tensors as TensorFlow graphs. Each accepts every shape, and so is traced once."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from ..errors import InputError
from .runtime import load_tensorflow, note_start

tf = load_tensorflow()

type Tensor = Any

TRACES: dict[tuple[Any, ...], Callable[[list[Any]], Any]] = {}
"""What runs each function, for each kind of arguments that it has had."""

_TRACING = threading.Lock()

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
    leaves = [*map(typed, tf.nest.flatten(arguments))]
    key = function, *(leaf if is_static(leaf) else (leaf.dtype.name, len(leaf.shape)) for leaf in leaves)
    with _TRACING:
        if key not in TRACES:
            TRACES[key] = _traced(function, tf.nest.pack_sequence_as(arguments, [*map(_spec, leaves)]))
    with placed_on(next(leaf.device for leaf in leaves if isinstance(leaf, tf.Tensor))):
        return TRACES[key]([leaf for leaf in leaves if not is_static(leaf)])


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
    return leaf is None or isinstance(leaf, str | bool)


def typed(leaf: Any) -> Any:
    """Return an argument, with a number as an array of 32 bits."""
    if is_static(leaf):
        return leaf
    if isinstance(leaf, int | np.integer):
        return np.array(leaf, np.int32)
    return np.array(leaf, np.float32) if isinstance(leaf, float | np.floating) else leaf


def _spec(leaf: Any) -> Any:
    return leaf if is_static(leaf) else tf.TensorSpec([None] * len(leaf.shape), leaf.dtype)


def _traced(function: Callable[..., Any], specs: tuple[Any, ...]) -> Callable[[list[Any]], Any]:
    """Return what runs a function on the flat list of its tensors."""
    note_start()
    kinds = tf.nest.flatten(specs)

    def flat(*tensors: Tensor) -> Any:
        given = iter(tensors)
        leaves = [kind if is_static(kind) else next(given) for kind in kinds]
        return function(*tf.nest.pack_sequence_as(specs, leaves))

    signature = [kind for kind in kinds if not is_static(kind)]
    whole = tf.function(flat, input_signature=signature, autograph=False)
    if len(tf.config.list_logical_devices()) > 1:
        return lambda tensors: whole(*tensors)
    return _in_calling_thread(whole)


def _in_calling_thread(function: Any) -> Callable[[list[Any]], Any]:
    """Call a graph as one operation. As a function it goes to a pool, and a core idles at each hand-over."""
    # This keeps each loop whole; split into switches, it would need the pool.
    with tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR"):
        traced = function.get_concrete_function()
    kinds = [tensor.dtype for tensor in traced.outputs]
    layout = traced.structured_outputs
    is_absent = [leaf is None for leaf in tf.nest.flatten(layout)]

    def call(tensors: list[Any]) -> Any:
        results = iter(tf.raw_ops.PartitionedCall(args=tensors, Tout=kinds, f=traced))
        return tf.nest.pack_sequence_as(layout, [None if absent else next(results) for absent in is_absent])

    return call
