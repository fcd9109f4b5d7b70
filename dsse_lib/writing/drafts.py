"""Hidden folders for unfinished files, and the move of those files into place.

A run locks its folder for as long as it lives, so an unlocked one was left by a run that was
killed. The names inside say how far that run had come, and the next run settles it:

    new/       the files, as they are written
    leaving/   the earlier files, while they move out; they are put back
    replaced/  the same, once all are out; the rest of new/ is moved in
"""

import errno
import os
import re
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dsse_lib.writing.failures import NO_ROOM
from dsse_lib.writing.locks import locked
from dsse_lib.writing.ownership import missing_folders
from dsse_lib.writing.signals import uninterrupted, unwinding

UNFINISHED, RUNNING = ".dsse-unfinished-", ".running-"
_TURN = ".dsse-lock"
_HIDDEN_FOLDER = re.compile(r"\.(running-|dsse-unfinished-(.+-\d+-)?)[a-z0-9_]{8}")


@contextmanager
def drafting(out: Path, prefix: str = UNFINISHED) -> Iterator[Path]:
    """Yield an empty folder for `move_in`, hidden inside `out` so that each move is a rename.

    At the end it goes, and so does `out` if it is new and empty. An OSError names no hidden path.
    """
    try:
        with unwinding(), created(out):
            clear_abandoned(out)
            with _hidden_folder(out, prefix) as draft:
                yield draft
    except OSError as error:
        names = [str(name) for name in (error.filename, error.filename2) if name]
        if error.errno in NO_ROOM:
            error.filename = str(out)  # a failed copy names its source
        elif names:
            error.filename = next((name for name in names if not _is_hidden(name)), str(out))
        raise


@contextmanager
def scratch() -> Iterator[Path]:
    """Yield a private temporary folder. If the process is killed, the next call removes it."""
    parent = Path(tempfile.gettempdir())
    _settle_abandoned(parent)
    with _hidden_folder(parent, UNFINISHED, mode=0o700) as folder:
        yield folder


@contextmanager
def turn_in(out: Path) -> Iterator[None]:
    """Wait until no other run is moving files into `out`, and keep them waiting meanwhile."""
    with locked(out / _TURN):
        _settle_abandoned(out)
        yield


def clear_abandoned(out: Path, *, subfolders: bool = False) -> None:
    """Settle what killed runs left in `out`, as far as that is possible."""
    with suppress(OSError):
        names = os.listdir(out)
        for name in names if subfolders else []:
            if not name.startswith("."):
                clear_abandoned(out / name)
        if any(map(_is_hidden, names)):
            with turn_in(out):
                pass


def files_in(folder: Path) -> list[str]:
    """Return the relative paths of the files under a folder, with forward slashes."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return [path.relative_to(folder).as_posix() for path in files]


def move_in(draft: Path, out: Path, removed: Iterable[str] = ()) -> None:
    """Move the draft's files into `out` and delete `removed` there: all of it, or nothing.

    The caller holds the turn, and has made sure that whatever has those names may go.
    """
    names, leaving = files_in(draft), draft.with_name("leaving")
    for name in names:
        flush(draft / name)
    # Every old file leaves before a new one arrives, so two runs' results never mix.
    moves = [(out / n, leaving / n) for n in (*names, *removed) if os.path.lexists(out / n)]
    moves += [(leaving, draft.with_name("replaced")), *((draft / n, out / n) for n in names)]
    done: list[tuple[Path, Path]] = []
    with uninterrupted(), ExitStack() as folders:
        try:
            leaving.mkdir()
            for source, target in moves:
                folders.enter_context(created(target.parent))
                _move(source, target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                _move(target, source)
            raise


@contextmanager
def created(folder: Path) -> Iterator[None]:
    """Create a folder, and remove what was created for it if it stays empty."""
    missing = missing_folders(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for each in missing:
            _remove_if_empty(each)


@contextmanager
def _hidden_folder(parent: Path, prefix: str, mode: int = 0o777) -> Iterator[Path]:
    with ExitStack() as stack:
        while True:
            work = parent.absolute() / f"{prefix}{secrets.token_hex(4)}"
            work.mkdir(mode, parents=True)
            stack.callback(_remove_if_empty, work)
            with suppress(FileNotFoundError):  # another run found it before it was locked
                stack.enter_context(locked(work / "lock"))
                break
        stack.callback(_settle, work)
        (work / "new").mkdir()
        yield work / "new"


def _is_hidden(path: str) -> bool:
    return any(part == _TURN or _HIDDEN_FOLDER.fullmatch(part) for part in Path(path).parts)


def _settle_abandoned(parent: Path) -> None:
    with suppress(OSError):
        for name in filter(_HIDDEN_FOLDER.fullmatch, os.listdir(parent)):
            work = parent / name
            with suppress(OSError):
                if _may_settle(work):
                    with locked(work / "lock", wait=False) as abandoned:
                        if abandoned:
                            _settle(work)
                    if abandoned:
                        work.rmdir()


def _may_settle(work: Path) -> bool:
    """Return whether what has such a name is one of ours, and is ours to settle."""
    if work.is_symlink() or (work / "old").exists():  # version 0.1.0 kept earlier results in old/
        return False
    if work.parent.stat().st_mode & stat.S_ISVTX and work.stat().st_uid != os.getuid():
        return False  # another user's, in a folder such as /tmp
    return all(p.name == "lock" or (p.is_dir() and not p.is_symlink()) for p in work.iterdir())


def _settle(work: Path) -> None:
    """Undo or finish a move that was cut short, and delete the folder. If that fails, it stays."""
    with uninterrupted(), suppress(OSError):  # people press Ctrl-C twice
        wanted = work / ("new" if (work / "replaced").exists() else "leaving")
        for name in files_in(wanted):
            if not os.path.lexists(target := work.parent / name):
                target.parent.mkdir(parents=True, exist_ok=True)
                _move(wanted / name, target)
        shutil.rmtree(work, ignore_errors=True)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def flush(path: Path) -> None:
    """Have the disk hold a file before its predecessor goes. Some tell only now that it is full."""
    try:
        with path.open("rb+") as file:
            os.fsync(file.fileno())
    except OSError as error:
        if error.errno in (*NO_ROOM, errno.EIO):
            raise


def _move(source: Path, target: Path) -> None:
    try:
        os.replace(source, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        # A subfolder is a link to another disk.
        with _hidden_folder(target.parent, UNFINISHED) as beside:
            os.replace(shutil.copy2(source, beside), target)
        source.unlink()
