"""Tells the results that dsse wrote from every other file, with no extra file beside them.

A record of a file's digest decides wherever there is one: the stamp that each result carries in an
extended attribute, or the caller's own, such as a manifest. A copy, a checkout, a result of version
0.1.0 and a file on a system without such attributes have no stamp, and are judged by their form.
"""

import hashlib
import mmap
import os
import re
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from dsse_lib.errors import InputError

_STAMP = "user.dsse.sha256"

_HEADERS = (
    "time,bus,phase,vm_pu,vm_std_pu,va_deg(,vm_ln_pu,vm_ln_std_pu(,p_low,p_high)?)?",
    "time,element,phase,p_kw,q_kvar,p_std_kw,q_std_kvar",
    "time,element,phase,p_kw,q_kvar,i_a,loading_percent",
    "time,element,phase,quantity,value,sigma,expected,expected_std,reason(,side)?",
    "time,element,phase,quantity,value,std",
    "element,phase,quantity,readings,flagged,offset,noise,verdict(,side)?",
    "name,status,nodes,readings,times,flagged,lowest_pu,lowest_bus,highest_pu,highest_bus,message",
)
_HEADER = f"({'|'.join(_HEADERS)})"
_NO_ROW_WITHOUT_TIME = r"(?!.*\n(?!\d{4}-\d\d-\d\dT|\Z))"  # pandas writes a space for the T
_FORMS = {
    ".csv": rf"((?!time,)|{_NO_ROW_WITHOUT_TIME}){_HEADER}\n",
    ".html": r"<!DOCTYPE html>\n(.*<footer>Written by dsse-compendium [^<]*</footer>|"
    r'.*<script src="mathjax/MathJax\.js\?config=TeX-AMS-MML_HTMLorMML-full">.*)'
    r"\n</body>\n</html>\Z",
    ".css": r"body \{ max-width: 56rem; margin: 0 auto; .*\n\.highlight [^\n]*\Z",
    ".ipynb": r'.*"# Set by this run, with the \w+ profile.*'
    r'"language_info": \{\s+"name": "python",\s+"pygments_lexer"',  # Jupyter saves more there
    ".png": r"\x89PNG.{33}pHYs\0\0\x17\x12.{13}IDAT",  # 150 dpi, and no program's name
    # An editor keeps the creator, but appends to a PDF, and rewrites the head of an SVG.
    ".pdf": r"%PDF(?!.*%%EOF.*%%EOF).*<< /Creator \(dsse-compendium\) >>",
    ".svg": r'<\?xml[^>]*>\n<!DOCTYPE svg PUBLIC "[^"]*"\n  ".*<dc:title>dsse-compendium<',
}


def digest(path: Path) -> str:
    """Return the SHA-256 of a file, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stamp(path: Path) -> None:
    """Mark a file, as it is now, as a result that a later run may replace."""
    if sys.platform == "linux":
        with suppress(OSError):  # not every file system has extended attributes
            os.setxattr(path, _STAMP, digest(path).encode(), follow_symlinks=False)


def is_ours(path: Path, recorded: str | None = None, like: Path | None = None) -> bool:
    """Return whether `path` is a result of dsse that nobody has changed since. No link is.

    `recorded` is its digest as the caller knows it. `like` is the file that would replace it, and
    shows the form of a table whose columns only a notebook knows.
    """
    if os.path.islink(path) or not os.path.isfile(path):
        return False
    if records := {recorded, _stamp_of(path)} - {None}:
        return digest(path) in records
    has_form = _has_our_form(path) or (like is not None and _same_header(path, like))
    return has_form and not _lost_its_stamp(path)


def refuse_to_replace(
    path: Path,
    inputs: Iterable[str | Path] = (),
    recorded: str | None = None,
    like: Path | None = None,
) -> None:
    """Raise InputError unless the name `path` is free, or holds a result that is no input."""
    if not os.path.lexists(path):
        missing_folders(path.parent)
        return
    if is_among(path, inputs):
        cause = "is an input"
    elif is_ours(path, recorded, like):
        return
    elif os.path.islink(path):
        cause = "is a link"
    elif os.path.isdir(path):
        cause = "is a folder"
    elif _stamp_of(path):
        cause = "was changed after dsse wrote it"
    else:
        cause = "is not a result of dsse, or was changed since"
    raise InputError(
        f"{path} {cause}, and a result would replace it. Move it, or choose another folder.",
        file=path,
    )


def missing_folders(folder: Path) -> list[Path]:
    """Return what must be created for a folder, deepest first. Refuse a file in the way."""
    missing = [each for each in (folder, *folder.parents) if not os.path.lexists(each)]
    nearest = missing[-1].parent if missing else folder
    if not nearest.is_dir():
        raise InputError(
            f"{nearest} is not a folder, so no files can go there. Move it, or choose another.",
            file=nearest,
        )
    return missing


def is_among(path: Path, files: Iterable[str | Path]) -> bool:
    """Return whether `path` is one of these files, under any name."""
    return os.path.exists(path) and any(os.path.exists(f) and path.samefile(f) for f in files)


def _stamp_of(path: Path) -> str | None:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.getxattr(path, _STAMP, follow_symlinks=False).decode(errors="replace")
    return None


def _lost_its_stamp(path: Path) -> bool:
    """Return whether a file with no stamp is newer than a result with one beside it.

    Many editors save a new file in place of the old one, and the stamp goes with the old.
    """
    saved_ns = path.stat().st_mtime_ns
    return any(_stamp_of(f) and f.stat().st_mtime_ns < saved_ns for f in path.parent.iterdir())


def _has_our_form(path: Path) -> bool:
    if path.suffix == ".parquet":
        return _has_our_schema(path)
    if path.suffix not in _FORMS or not path.stat().st_size:
        return False
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return bool(re.match(_FORMS[path.suffix].encode(), content, re.DOTALL))


def _has_our_schema(path: Path) -> bool:
    from pyarrow import ArrowException, parquet

    try:
        with path.open("rb") as file:
            schema = parquet.read_schema(file)
    except (OSError, ArrowException):
        return False
    return not schema.metadata and bool(re.fullmatch(_HEADER, ",".join(schema.names)))


def _same_header(path: Path, like: Path) -> bool:
    with path.open("rb") as old, like.open("rb") as new:
        return path.suffix == ".csv" and old.readline() == new.readline()
