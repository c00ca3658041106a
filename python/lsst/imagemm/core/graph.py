"""Compiled graphs that accept every shape, so that each is traced once in a process."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from .runtime import load_tensorflow, note_start

tf = load_tensorflow()

type Tensor = Any

SCALAR = tf.TensorSpec([], tf.float32)
TOTAL = tf.TensorSpec([], tf.float64)
COUNT = tf.TensorSpec([], tf.int32)
IMAGE = tf.TensorSpec([None] * 2, tf.float32)
FRAMES = tf.TensorSpec([None] * 3, tf.float32)
MATRIX = tf.TensorSpec([None] * 2, tf.complex64)
SPECTRA = tf.TensorSpec([None] * 3, tf.complex64)

GRAPHS: list[Any] = []
_TRACING = threading.Lock()


def compiled(*signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function that returns a tensor, or a flat tuple of them.

    XLA stays off: it would compile anew for every shape.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        graph = tf.function(function, input_signature=signature, autograph=False)
        GRAPHS.append(graph)

        @functools.cache
        def runner() -> Any:
            note_start()
            return graph if tf.config.list_logical_devices("GPU") else _in_calling_thread(graph)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return (runner() if tf.executing_eagerly() else function)(*arguments)

        return call

    return decorate


def _in_calling_thread(graph: Any) -> Callable[..., Any]:
    """Call a graph as one operation. As a function it goes to a pool, and a core idles at each hand-over."""
    # This keeps each loop whole; split into switches, it would need the pool.
    with _TRACING, tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR"):
        traced = graph.get_concrete_function()
    inputs, outputs = ([tensor.dtype for tensor in tensors] for tensors in (traced.inputs, traced.outputs))
    kinds, is_single = [dtype.as_numpy_dtype for dtype in inputs], tf.is_tensor(traced.structured_outputs)

    def call(*arguments: Any) -> Any:
        # The operation takes an aligned array as it is, where a tensor made of it would be a copy.
        parts = [
            part if isinstance(part, tf.Tensor) else np.asarray(part, kind)
            for part, kind in zip(tf.nest.flatten(arguments), kinds, strict=True)
        ]
        results = tf.raw_ops.PartitionedCall(args=parts, Tout=outputs, f=traced)
        return results[0] if is_single else tuple(results)

    return call
