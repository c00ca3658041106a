"""Losses of a standardised residual z, each with its weight function rho'(z) / z."""

from ..graph import Tensor, tf
from .periodic import total

TUKEY_REACH = 3.0


def robust_loss(name: str, square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sum of rho and each pixel's weight, given the squares of z and of the loss's parameter."""
    twice_rho, weight = _LOSSES[name](square, limit)
    return total(twice_rho) / 2, weight


def _l2(square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    return square, tf.ones([])


def _huber(square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    weight = tf.math.rsqrt(tf.maximum(square / limit, 1.0))
    return square * weight * (2 - weight), weight


def _tukey(square: Tensor, limit: Tensor) -> tuple[Tensor, Tensor]:
    reach = TUKEY_REACH**2 * limit
    square = tf.minimum(square, reach)
    slack = 1 - square / reach
    weight = tf.square(slack)
    return square * (1 + slack + weight) / 3, weight


_LOSSES = {"l2": _l2, "huber": _huber, "tukey": _tukey}
