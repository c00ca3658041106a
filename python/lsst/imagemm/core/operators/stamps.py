"""Many small squares on the periodic grid, in graphs."""

from typing import NamedTuple

from ..graph import Tensor, graph, tf


@graph
def square_pixels(corners: Tensor, side: Tensor, shape: tuple[Tensor, ...]) -> Tensor:
    """Return the flat indices of the squares that start at some rows of x and y, as (square, y, x).

    They are 64-bit integers, like the corners, since TensorFlow keeps shorter ones off a GPU.
    """
    height, width = (tf.cast(length, tf.int64) for length in shape)
    x, y = tf.unstack(tf.expand_dims(corners, 2) + tf.cast(tf.range(side), tf.int64), 2, axis=1)
    return tf.expand_dims(y % height * width, 2) + tf.expand_dims(x % width, 1)


def scattered(values: Tensor, pixels: Tensor, shape: Tensor) -> Tensor:
    """Return the image that has the sum of the values at each of their flat indices."""
    return tf.reshape(tf.math.unsorted_segment_sum(values, pixels, tf.reduce_prod(shape)), shape)


def gathered(image: Tensor, pixels: Tensor) -> Tensor:
    """Apply the transpose of `scattered`."""
    return tf.gather_nd(tf.reshape(image, [-1]), tf.expand_dims(pixels, -1))


class SeparableStamps(NamedTuple):
    """For each of some squares, the products of a few profiles along y with a few along x."""

    along_y: Tensor
    """Indexed (square, profile, pixel)."""

    along_x: Tensor
    pixels: Tensor
    """As from `square_pixels`."""

    def added_to(self, image: Tensor, amounts: Tensor) -> Tensor:
        """Return an image plus some amounts of the products, indexed (square, profile in y, profile in x)."""
        stamps = tf.matmul(self.along_y, tf.matmul(amounts, self.along_x), transpose_a=True)
        return image + scattered(stamps, self.pixels, tf.shape(image))

    def project(self, image: Tensor) -> Tensor:
        """Return an image's dot product with each stamp, indexed like those amounts."""
        return tf.matmul(
            tf.matmul(self.along_y, gathered(image, self.pixels)), self.along_x, transpose_b=True
        )
