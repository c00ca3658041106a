"""Compiled graphs that accept every shape, so that each is traced once in a process."""

from collections.abc import Callable
from typing import Any

from .runtime import load_tensorflow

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


def compiled(*signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Decorate a function of tensors. XLA stays off: it would compile anew for every shape."""

    def decorate(function: Callable[..., Any]) -> Any:
        GRAPHS.append(tf.function(function, input_signature=signature, autograph=False))
        return GRAPHS[-1]

    return decorate
