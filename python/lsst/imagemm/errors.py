"""The errors that ImageMM raises on purpose."""

__all__ = ["DivergenceError", "InputError"]


class InputError(ValueError):
    """An input or option cannot be used; the message names the cause."""


class DivergenceError(ArithmeticError):
    """The iteration left the range of finite numbers."""

    def __init__(self, iteration: int) -> None:
        super().__init__(iteration)
        self.iteration = iteration

    def __str__(self) -> str:
        return f"The solver diverged at iteration {self.iteration}: its objective is not finite."
