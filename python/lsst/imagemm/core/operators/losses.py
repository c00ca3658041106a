"""Losses of a standardised residual z, each with its weight function rho'(z) / z."""

from ..graph import Tensor, tf
from .periodic import total

TUKEY_REACH = 3.0


def robust_loss(name: str, square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sum of rho and each pixel's weight, given the squares of z and of the loss's parameter."""
    return _LOSSES[name](square, limit)


def _l2(square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    return total(square) / 2, tf.ones([])


def _huber(square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    weight = tf.math.rsqrt(tf.maximum(square / limit, 1.0))
    return total(square * weight * (2 - weight)) / 2, weight


def _tukey(square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    reach = TUKEY_REACH**2 * limit
    square = tf.minimum(square, reach)
    slack = 1 - square / reach
    weight = tf.square(slack)
    return total(square * (1 + slack + weight)) / 6, weight


_LOSSES = {"l2": _l2, "huber": _huber, "tukey": _tukey}
