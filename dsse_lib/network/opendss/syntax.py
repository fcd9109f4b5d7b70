"""The text of OpenDSS scripts: splitting it into words, and finding the files they name."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from dsse_lib.errors import InputError
from dsse_lib.network.text_file import read_text

_WORD = r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|(?:(?!//)[^\s,=!])+)"""
_PARAMETER = re.compile(rf"\s*(?:({_WORD})?\s*=)?\s*({_WORD})?\s*,?")
_QUOTES = {"[": "]", "(": ")", '"': '"', "'": "'", "{": "}"}

Parameter = tuple[str, str]  # the lower-case name, empty if given by position, and the value


def script_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number and text of each line that is neither blank nor a comment."""
    in_comment = False
    for number, line in enumerate(re.split(r"\r\n|\r|\n", read_text(path)), 1):
        line = line.replace("\xa0", " ").strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def split(line: str) -> list[Parameter]:
    """Split a line as OpenDSS does, up to its comment. Values keep their quotes or brackets."""
    parameters, position = [], 0
    while (match := _PARAMETER.match(line, position)) and match.group().strip():
        parameters.append((unquote(match[1] or "").lower(), match[2] or ""))
        position = match.end()
    return parameters


def join(parameters: Sequence[Parameter]) -> str:
    """Undo `split`."""
    filled = [(name, value or '""') for name, value in parameters]
    return " ".join(f"{name}={value}" if name else value for name, value in filled)


def unquote(value: str) -> str:
    """Return the value without the quotes or brackets around it."""
    closing = _QUOTES.get(value[:1])
    return value[1:].removesuffix(closing).strip() if closing else value


def items(array: str) -> list[str]:
    """Return the items of an array as the engine writes it, or the one item of a plain value."""
    return array.strip("[]").replace(",", " ").split()


def quote(text: str) -> str:
    """Return the text as one word, between quotes or brackets that it does not contain."""
    for opening, closing in _QUOTES.items():
        if closing not in text:
            return opening + text + closing
    raise InputError(f"OpenDSS cannot quote {text}. Remove the quotes or brackets from it.")


def expand(word: str, names: Sequence[str]) -> str | None:
    """Return the name that a word abbreviates: an exact match, else the first that it begins."""
    word = word.lower()
    if word in names:
        return word
    return next((name for name in names if word and name.startswith(word)), None)


def find_path(name: str, folder: Path) -> Path | None:
    """Find a file or folder as Windows would, whatever its letter case and slashes.

    An absolute path from another computer is looked for by its last parts, below `folder`.
    """
    name = name.replace("\\", "/")
    parts = [part for part in name.split("/") if part]
    try:
        if not re.match(r"/|[A-Za-z]:", name):
            return _descend(folder, parts)
        if not name.startswith("//") and (root := Path(Path(name).anchor)).is_absolute():
            found = _descend(root, Path(name).parts[1:])
            if found:
                return found
        return next(filter(None, (_descend(folder, parts[k:]) for k in range(len(parts)))), None)
    except OSError:
        return None


def _descend(folder: Path, parts: Sequence[str]) -> Path | None:
    for part in parts:
        if not (folder / part).exists():
            matches = [entry for entry in folder.glob("*") if entry.name.lower() == part.lower()]
            if not matches:
                return None
            if len(matches) > 1:
                names = " or ".join(sorted(entry.name for entry in matches))
                raise InputError(f"{part} could be {names}. Write it in its exact letter case.")
            part = matches[0].name
        folder = folder / part
    return folder


def read_coordinates(path: Path) -> dict[str, tuple[float, float]]:
    """Return (x, y) by bus from rows of `bus, x, y`. Headings and other rows are passed over."""
    coordinates = {}
    for _, line in script_lines(path):
        if ";" in line:  # saved by a spreadsheet, perhaps with decimal commas
            line = line.replace(",", ".").replace(";", ",")
        try:
            bus, x, y = (word.strip("\"'") for word in line.replace(",", " ").split()[:3])
            coordinates[bus.lower()] = (float(x), float(y))
        except ValueError:
            continue
    return coordinates
