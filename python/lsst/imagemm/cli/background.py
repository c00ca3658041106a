"""Running one function in a copy of this process, while this one does something else."""

import multiprocessing
import sys
from collections.abc import Callable
from typing import Any


def alongside[T](work: Callable[[], T], meanwhile: Callable[[], Any]) -> T:
    """Return the result of ``work``, or raise its error. Where a fork is unsafe, it is simply called."""
    if sys.platform != "linux" or "tensorflow" in sys.modules:
        return work()
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def report() -> None:
        try:
            sender.send((work(), None))
        except KeyboardInterrupt:
            pass
        except Exception as error:
            sender.send((None, error))

    process = context.Process(target=report)
    process.start()
    sender.close()
    try:
        meanwhile()
        result, error = receiver.recv()
    except EOFError:
        raise OSError(
            "The process that read the inputs ended early; it may have run out of memory."
        ) from None
    except SystemExit:
        # The signal that ends this process may not have reached the other.
        process.terminate()
        raise
    finally:
        receiver.close()
        process.join()
    if error is not None:
        raise error
    return result
