"""The operations on images of the periodic grid from which graphs are built. Its sides are even."""

from ..graph import Tensor, tf


def spectrum_of(image: Tensor) -> Tensor:
    """Return an image's real FFT."""
    return tf.raw_ops.RFFT2D(input=image, fft_length=tf.shape(image))


def image_of(spectrum: Tensor) -> Tensor:
    """Undo `spectrum_of`."""
    return tf.raw_ops.IRFFT2D(input=spectrum, fft_length=_image_shape(spectrum))


def filtered(image: Tensor, transfer: Tensor) -> Tensor:
    """Apply a transfer function, which is laid out like a real FFT."""
    spectrum = spectrum_of(image) * tf.cast(transfer, tf.complex64)
    return tf.raw_ops.IRFFT2D(input=spectrum, fft_length=tf.shape(image))


def _image_shape(spectrum: Tensor) -> Tensor:
    return tf.shape(spectrum) * [1, 2] - [0, 2]


def frequencies(spectrum: Tensor) -> tuple[Tensor, Tensor]:
    """Return the absolute frequencies of a real FFT's rows, as a column, and those of its columns."""
    rows, columns = tf.unstack(tf.cast(tf.shape(spectrum), tf.float32), 2)
    down = tf.range(rows)
    return tf.expand_dims(tf.minimum(down, rows - down) / rows, 1), tf.range(columns) / (2 * columns - 2)


def noise_gain(transfer: Tensor) -> Tensor:
    """Return the standard deviation of unit white noise after a real transfer function."""
    power = tf.reduce_sum(tf.square(transfer), axis=0)
    area = tf.cast(tf.reduce_prod(_image_shape(transfer)), tf.float32)
    # All columns but the first and the last stand for their mirror images too.
    return tf.sqrt((2 * tf.reduce_sum(power) - power[0] - power[-1]) / area)


def neighbours(image: Tensor) -> Tensor:
    """Sum each pixel's four neighbours."""
    before = tf.roll(image, 1, 0) + tf.roll(image, 1, 1)
    # A pixel's other two neighbours are the first two of the next one along the diagonal.
    return before + tf.roll(before, [-1, -1], [0, 1])


def largest_nearby(image: Tensor, reach: Tensor | int) -> Tensor:
    """Return the largest value within ``reach`` pixels along each axis."""
    side = 2 * reach + 1

    def widen(span: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        step = tf.minimum(span, side - span)
        for axis in (0, 1):
            image = tf.maximum(image, tf.roll(image, step, axis))
        return span + step, image

    image = tf.while_loop(lambda span, _: span < side, widen, (1, image))[1]
    return tf.roll(image, [-reach, -reach], [0, 1])


def blurred(image: Tensor, taps: Tensor) -> Tensor:
    """Convolve with an odd number of taps along both axes. Unlike an FFT, it leaves no ripples on a blank."""
    count = tf.size(taps)

    def along(image: Tensor, axis: int) -> Tensor:
        def add(tap: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
            return tap + 1, total + tf.gather(taps, tap) * tf.roll(image, tap - count // 2, axis)

        return tf.while_loop(lambda tap, _: tap < count, add, (0, tf.zeros_like(image)))[1]

    return along(along(image, 0), 1)


def phases_of(latent: Tensor, factor: Tensor) -> Tensor:
    """Split a latent into the images of its ``factor`` squared places within a frame's pixel."""
    rows, columns = tf.unstack(tf.shape(latent) // factor, 2)
    phases = tf.transpose(tf.reshape(latent, [rows, factor, columns, factor]), [1, 3, 0, 2])
    return tf.reshape(phases, [factor * factor, rows, columns])


def with_phases(phases: Tensor, factor: Tensor) -> Tensor:
    """Undo `phases_of`."""
    _, rows, columns = tf.unstack(tf.shape(phases), 3)
    blocks = tf.transpose(tf.reshape(phases, [factor, factor, rows, columns]), [2, 0, 3, 1])
    return tf.reshape(blocks, [rows * factor, columns * factor])


def pooled(latent: Tensor, factor: Tensor) -> Tensor:
    """Sum the latent pixels in each of the frames'."""
    return tf.reduce_sum(phases_of(latent, factor), axis=0)


def replicated(image: Tensor, factor: Tensor) -> Tensor:
    """Apply the transpose of `pooled`."""
    return with_phases(tf.tile(tf.expand_dims(image, 0), [factor * factor, 1, 1]), factor)


def total(values: Tensor) -> Tensor:
    """Sum an image or a stack, precisely enough to tell one iteration from the next."""
    return tf.reduce_sum(tf.cast(tf.reduce_sum(values, axis=-1), tf.float64))
