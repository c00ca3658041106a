"""Losses of a standardised residual z, each with its weight function rho'(z) / z."""

from collections.abc import Callable

from ..graph import Tensor, tf

type Loss = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None]]
"""Takes the squares of z and of delta; returns twice rho and the weight, or `None` for a weight of one."""

TUKEY_REACH = 3.0


def _l2(square: Tensor, limit: Tensor) -> tuple[Tensor, None]:
    return square, None


def _huber(square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    weight = tf.math.rsqrt(tf.maximum(square / limit, 1.0))
    return square * weight * (2 - weight), weight


def _tukey(square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    reach = TUKEY_REACH**2 * limit
    square = tf.minimum(square, reach)
    slack = 1 - square / reach
    weight = tf.square(slack)
    return square * (1 + slack + weight) / 3, weight


LOSSES: dict[str, Loss] = {"l2": _l2, "huber": _huber, "tukey": _tukey}
