"""The processor that runs the graphs, and the copies of arrays to and from its memory."""

from typing import NamedTuple, Self

import numpy as np

from ..errors import InputError
from .graph import Tensor, placed_on, tf
from .runtime import note_start


class Device(NamedTuple):
    """A CPU or a GPU."""

    name: str
    """As TensorFlow has it, such as "/device:GPU:0"."""

    @classmethod
    def chosen(cls, choice: str) -> Self:
        """Return the device that the option ``device`` asks for."""
        note_start()
        # On recent GPUs it would cost every matrix product three digits.
        tf.config.experimental.enable_tensor_float_32_execution(False)
        gpus = [device.name for device in tf.config.list_logical_devices("GPU")]
        if choice == "cpu" or (choice == "auto" and not gpus):
            return cls("/device:CPU:0")
        number = int(choice.partition(":")[2] or 0)
        if number >= len(gpus):
            raise InputError(
                f"device={choice!r} was asked for, but TensorFlow sees {len(gpus) or 'no'} GPU"
                f"{'s' * (len(gpus) > 1)} in this process. It needs tensorflow[and-cuda], and a GPU that "
                "CUDA_VISIBLE_DEVICES does not hide; or set device='cpu'."
            )
        return cls(gpus[number])

    @property
    def is_host(self) -> bool:
        """Whether its memory is the process's own."""
        return self.name == "/device:CPU:0"

    def __str__(self) -> str:
        if self.is_host:
            return "the CPU"
        label = self.name.removeprefix("/device:")
        kind, _, number = label.partition(":")
        cards = tf.config.get_visible_devices(kind)
        # A program may have split one card into several devices.
        details = tf.config.experimental.get_device_details(cards[min(int(number), len(cards) - 1)])
        return f"{label} ({details['device_name']})" if "device_name" in details else label

    def upload(self, array: np.ndarray, dtype: type = np.float32) -> Tensor:
        """Return a copy of an array in this device's memory."""
        with placed_on(self.name):
            return tf.constant(np.asarray(array, dtype))


def download(tensor: Tensor) -> np.ndarray:
    """Return a tensor as an array that must not be written to. On the CPU it is no copy."""
    return np.asarray(tensor)
