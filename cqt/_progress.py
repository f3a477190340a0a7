"""Logging and the optional progress bar of long iterations."""

import logging
from collections.abc import Iterator

from cqt._options import current

logger = logging.getLogger("cqt")


def steps(count: int, label: str, *, open_ended: bool = False) -> Iterator[int]:
    """0, 1, ..., count - 1. With `open_ended`, the count is only a bound, so the bar has no end."""
    if not (count and current().progress):
        for step in range(count):
            logger.debug("%s: step %d", label, step + 1)
            yield step
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError(
            'progress=True needs tqdm; install it, or this package with the "progress" extra'
        ) from None
    with tqdm(total=None if open_ended else count, desc=label, leave=False) as bar:
        for step in range(count):
            logger.debug("%s: step %d", label, step + 1)
            yield step
            bar.update()
