"""Puts files into a folder together or not at all, and touches nothing else there.

- `write_new(path, content)` writes a file that is the user's from then on, such as a table to edit.
- `staged(out)` writes results, which replace earlier results and which a later run may replace.

What is in the way raises InputError. A failed write raises OSError, which names the visible path
and which the commands print as one line.
"""

import filecmp
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from dsse_lib.errors import InputError
from dsse_lib.writing.drafts import clear_abandoned, drafting, files_in, move_in, turn_in
from dsse_lib.writing.ownership import is_among, is_ours, refuse_to_replace, stamp


def write_new(path: Path, content: bytes) -> None:
    """Write one file, whole or not at all. A file already there must have the same content."""
    write_all_new(path.parent, {path.name: content})


def write_all_new(out: Path, contents: Mapping[str, bytes]) -> None:
    """Do as `write_new` for each relative path in `contents`: all of them, or none."""

    def missing() -> list[str]:
        for name, content in contents.items():
            path = out / name
            if os.path.lexists(path) and not (path.is_file() and path.read_bytes() == content):
                raise InputError(
                    f"{path} exists, and is left as it is. Move it, or choose another name.",
                    file=path,
                )
        return [name for name in contents if not os.path.lexists(out / name)]

    clear_abandoned(out)
    if not missing():
        return
    with drafting(out) as draft, turn_in(out):
        for name in missing():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(contents[name])
        move_in(draft, out)


@contextmanager
def staged(
    out: Path,
    names: Collection[str] = (),
    inputs: Collection[str | Path] = (),
    stale: Collection[str] = (),
) -> Iterator[Path]:
    """Yield an empty folder whose files move into `out` if the block ends without an exception.

    Otherwise `out` stays as it was, and is not created. What is in the way of `names` is refused
    before the block, and so before the work. No file among `inputs` is replaced. Earlier results
    that are named in `stale` when the block ends are deleted.
    """
    with drafting(out) as draft:
        for name in names:
            refuse_to_replace(out / name, inputs)
        yield draft
        with turn_in(out):
            publish(draft, out, inputs, stale=stale)


def publish(
    draft: Path,
    out: Path,
    inputs: Collection[str | Path] = (),
    *,
    recorded: Mapping[str, str] = {},
    stale: Collection[str] = (),
    by_header: bool = False,
) -> None:
    """Put the files of a draft in place of earlier results, within `turn_in(out)`.

    `recorded` has the digests of earlier results, by relative path. Those in `stale` are deleted,
    unless they were changed. With `by_header`, a table of which there is no record is taken for an
    earlier result if it has the header of the new one.
    """
    for name in files_in(draft):
        new, old = draft / name, out / name
        try:
            refuse_to_replace(old, inputs, recorded.get(name), new if by_header else None)
        except InputError:
            if not (old.is_file() and filecmp.cmp(old, new, shallow=False)):
                raise
            new.unlink()  # what is there will do
        else:
            stamp(new)
    ours = [name for name in stale if is_ours(out / name, recorded.get(name))]
    move_in(draft, out, [name for name in ours if not is_among(out / name, inputs)])
