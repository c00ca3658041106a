"""Progress bars, as the middleware shows them."""

import logging
from collections.abc import Iterable


def with_progress[T](items: Iterable[T], total: int, label: str) -> Iterable[T]:
    """Show a progress bar, if the command line has asked for them."""
    from lsst.daf.butler import Progress

    return Progress("lsst.imagemm", logging.INFO).wrap(items, desc=label, total=total)
