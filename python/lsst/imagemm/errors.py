"""The errors that ImageMM raises on purpose."""

import contextlib
import errno
import gzip
import re
from collections.abc import Iterator

__all__ = ["DivergenceError", "InputError"]

_TRANSPORTS = {
    *("aiohttp", "botocore", "httpcore", "httpcore2", "httpx", "httpx2", "requests", "sqlalchemy", "urllib3")
}


class InputError(ValueError):
    """An input or option cannot be used; the message names the cause."""


class NotSelectedError(InputError):
    """An exposure is left out by rule, or because it lies elsewhere."""


class NoUsableInputError(InputError):
    """Every exposure was left out."""


class UnreadableError(InputError):
    """A file is damaged, or is stored in a way that cannot be read."""


class RepositoryError(InputError):
    """The repository cannot be used, whatever is asked of it."""


class MissingPackageError(InputError, ImportError):
    """Something was asked for that needs a package which is absent or too old."""


class TransferError(OSError):
    """A remote file could not be fetched. The message holds no URL's query."""

    def __init__(self, message: str, status_code: int | None = None) -> None:
        super().__init__(without_queries(message))
        self.status_code = status_code


class DivergenceError(ArithmeticError):
    """The iteration left the range of finite numbers."""

    def __init__(self, iteration: int) -> None:
        super().__init__(iteration)
        self.iteration = iteration

    def __str__(self) -> str:
        return f"The solver diverged at iteration {self.iteration}: its objective is not finite."


def without_queries(text: str) -> str:
    """Remove the queries of the URLs in some text: a signed one lets anybody read the file."""
    return re.sub(r"(/[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, and those behind it."""
    while error is not None:
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def is_io_failure(failure: BaseException) -> bool:
    """Return whether an error, or one behind it, came from storage or a network and not from the contents."""
    for error in causes(failure):
        # A seek to where a damaged header points is "invalid"; readers raise a bare OSError for damage.
        if isinstance(error, OSError) and not isinstance(error, gzip.BadGzipFile):
            if error.errno != errno.EINVAL and (error.errno is not None or type(error) is not OSError):
                return True
        elif type(error).__module__.split(".")[0] in _TRANSPORTS:
            return True
    return False


@contextlib.contextmanager
def hidden_signatures() -> Iterator[None]:
    """Replace an error if it, or one behind it, would print a URL's query."""
    try:
        yield
    except Exception as failure:
        texts = [text for error in causes(failure) for text in (str(error), *getattr(error, "__notes__", ()))]
        if isinstance(failure, InputError) or all(without_queries(text) == text for text in texts):
            raise
        raise TransferError(str(failure)) from None
