"""A file that runs hand on to each other: one run has it at a time, and it is never half there."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dsse_lib.writing.drafts import created, drafting, flush
from dsse_lib.writing.locks import locked

_LOG = logging.getLogger(__name__)


@contextmanager
def reserved(path: Path) -> Iterator[None]:
    """Wait until no other run has reserved `path`, and keep the others waiting meanwhile."""
    real = Path(os.path.realpath(path))
    lock = real.with_name(f".{real.name}.dsse-lock")
    with ExitStack() as stack:
        while True:
            stack.enter_context(created(real.parent))
            try:
                if not stack.enter_context(locked(lock, wait=False)):
                    _LOG.info(f"Waiting for any other run that uses {path}.")
                    stack.enter_context(locked(lock))
                break
            except OSError as error:
                # A run that failed takes away the folder that it made.
                if not isinstance(error, FileNotFoundError) or real.parent.exists():
                    error.filename = str(path)
                    raise
        yield


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a draft, which takes the place of `path` in one move if the block ends well.

    The caller has made sure that what is there may go. A link stays, and leads to the new file.
    """
    real = Path(os.path.realpath(path))
    with drafting(real.parent) as folder:
        yield (draft := folder / real.name)
        flush(draft)
        with suppress(OSError):
            shutil.copymode(real, draft)
        os.replace(draft, real)
