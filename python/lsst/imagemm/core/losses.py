"""Losses of a standardised residual z, each with its weight function rho'(z) / z."""

from collections.abc import Callable

from .graph import Tensor, tf

type Loss = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]
"""Takes z squared and delta; returns rho and the weight, or `None` for a weight of one."""

TUKEY_REACH = 3.0


def _l2(square: Tensor, delta: Tensor) -> tuple[Tensor, None]:
    return 0.5 * square, None


def _huber(square: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
    weight = tf.minimum(1.0, delta * tf.math.rsqrt(square + 1e-20))
    return square * weight * (1 - 0.5 * weight), weight


def _tukey(square: Tensor, delta: Tensor) -> tuple[Tensor, Tensor]:
    reach = (TUKEY_REACH * delta) ** 2
    slack = tf.maximum(0.0, 1 - square / reach)
    weight = tf.square(slack)
    return tf.minimum(square, reach) * (1 + slack + weight) / 6, weight


LOSSES: dict[str, Loss] = {"l2": _l2, "huber": _huber, "tukey": _tukey}
