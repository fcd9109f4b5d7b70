"""Writes docs/reference/ from the docstrings of the public names.

    python docs/update_reference.py

It also lists what the docstrings leave out, and then exits with status 1.
"""

import ast
import json
import re
import sys
from collections.abc import Container, Iterator
from functools import cache
from pathlib import Path

import griffe

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT / "docs" / "reference"

# Notebooks import these directly, and not from a front.
_MODULES = ["errors", "metrics", "parallel", "resources"]
_REPORT = ("actions", "advice", "findings", "inputs", "plots", "prose", "states")
_MODULES += [f"reporting.report.{name}" for name in _REPORT]
_NAMED = ("parameters", "other parameters", "attributes")
_TITLES = {"parameters": "Arguments", "other parameters": "Keywords"}
_WIDTH = 96


@cache
def _library() -> griffe.Module:
    return griffe.load("dsse_lib", search_paths=[ROOT], allow_inspection=False)


def _found(path: str) -> griffe.Object:
    thing = _library()[path.removeprefix("dsse_lib.")]
    return thing.final_target if thing.is_alias else thing


@cache
def _examples() -> str:
    """Return the code of the notebooks and of the manual."""
    code = []
    for path in ROOT.glob("notebooks/*.ipynb"):
        cells = json.loads(path.read_bytes())["cells"]
        code += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    for path in [*ROOT.glob("docs/*.md"), *ROOT.glob("docs/papers/*.md")]:
        code += re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
    return "\n".join(code)


def _used_from(module: griffe.Module) -> Iterator[tuple[str, griffe.Object]]:
    """Yield what a notebook or the manual uses of the names that a module defines or exports."""
    lines = re.findall(rf"from {module.path} import (\([^)]*|.*)", _examples())
    used = re.findall(r"\w+", " ".join(lines))
    used += re.findall(rf"(?<![\w.]){module.name}\.(\w+)", _examples())
    for name, member in sorted(module.members.items()):
        if name in used and (not member.is_alias or member.is_exported):
            yield name, _found(member.path)


def public() -> dict[str, dict[str, griffe.Object]]:
    """Return, for each page of the reference, its names and what they stand for."""
    pages: dict[str, dict[str, griffe.Object]] = {}
    for stub in sorted(ROOT.glob("dsse_lib/**/__init__.pyi")):
        front = ".".join(stub.parent.relative_to(ROOT).parts)
        names = pages[front] = {}
        for line in ast.parse(stub.read_text("utf-8")).body:
            for alias in line.names if isinstance(line, ast.ImportFrom) else ():
                thing = _found(".".join(filter(None, [front, line.module, alias.name])))
                if thing.is_module:
                    names |= {f"{alias.name}.{name}": each for name, each in _used_from(thing)}
                else:
                    names[alias.name] = thing
    for path in _MODULES:
        page, _, rest = path.partition(".")
        names = pages.setdefault(f"dsse_lib.{page}", {})
        names |= {f"{rest}.{name}".lstrip("."): each for name, each in _used_from(_found(path))}
    return {page: dict(sorted(pages[page].items(), key=_by_name)) for page in sorted(pages)}


def _by_name(item: tuple[str, griffe.Object]) -> tuple[str, str]:
    module, _, name = item[0].rpartition(".")
    return module, name.lower()


def _members(thing: griffe.Object) -> list[griffe.Object]:
    """Return a class's public methods and properties, with those that it inherits."""
    members = thing.all_members.values() if thing.is_class else ()
    named = [member for member in members if not member.name.startswith("_")]
    return [member for member in named if member.is_function or "property" in member.labels]


def _parameters(thing: griffe.Object) -> list[griffe.Parameter]:
    if thing.is_class and "NamedTuple" in map(str, thing.bases):
        fields = [each for each in thing.attributes.values() if "property" not in each.labels]
        return [griffe.Parameter(f.name, annotation=f.annotation, default=f.value) for f in fields]
    listed = getattr(thing, "parameters", ())
    return [each for each in listed if each.name not in ("self", "cls") and each.name[0] != "_"]


def _sections(thing: griffe.Object) -> list[griffe.DocstringSection]:
    if not thing.docstring:
        return []
    return griffe.parse_google(
        thing.docstring, warnings=False, returns_multiple_items=False, returns_named_value=False
    )


def omissions() -> list[str]:
    """Return a line for each public function, class or method whose docstring lacks something."""
    lines = set()
    for top in (thing for names in public().values() for thing in names.values()):
        for thing in [] if top.is_attribute else [top, *_members(top)]:
            listed = {kind: set() for kind in _NAMED}
            for section in _sections(thing):
                if section.kind.value in _NAMED:
                    names = {each.name.lstrip("*") for each in section.value if each.description}
                    listed[section.kind.value] |= names
            taken = {each.name for each in _parameters(thing)}
            inherits = thing.is_class and "__init__" in thing.inherited_members
            needed = set() if inherits else taken
            if not thing.docstring:
                lines.add(f"{thing.path} has no docstring")
            elif missing := needed - listed["parameters"] - listed["attributes"]:
                lines.add(f"{thing.path} does not document {', '.join(sorted(missing))}")
            elif stale := listed["parameters"] - taken:
                lines.add(f"{thing.path} has no argument {', '.join(sorted(stale))}")
    return sorted(lines)


def _signature(name: str, thing: griffe.Object) -> str:
    stars = {griffe.ParameterKind.var_positional: "*", griffe.ParameterKind.var_keyword: "**"}
    parts: list[str] = []
    for each in _parameters(thing):
        if each.kind is griffe.ParameterKind.keyword_only and not any(p[0] == "*" for p in parts):
            parts.append("*")
        part = stars.get(each.kind, "") + each.name
        part += f": {each.annotation}" if each.annotation else ""
        if each.default is not None and each.kind not in stars:
            default = str(each.default)
            part += " = ..." if default.startswith("_") or "lambda" in default else f" = {default}"
        parts.append(part)
    returns = f" -> {thing.returns}" if thing.is_function and thing.returns else ""
    head = f"class {name}" if thing.is_class else name
    if len(line := f"{head}({', '.join(parts)}){returns}") > _WIDTH:
        line = "".join([f"{head}(\n", *(f"    {part},\n" for part in parts), f"){returns}"])
    return line


def _markdown(text: str) -> str:
    """Escape what Markdown would take for a tag, a link or mathematics, but not in code."""
    parts = re.split(r"(`[^`]*`|^    .*)", text, flags=re.MULTILINE)
    parts[::2] = [re.sub(r"([<$]|(?<=\])\()", r"\\\1", part) for part in parts[::2]]
    return "".join(parts)


def _paragraphs(thing: griffe.Object) -> Iterator[str]:
    def one_line(text: str) -> str:
        return _markdown(" ".join(text.split()))

    for section in _sections(thing):
        kind = section.kind.value
        title = f"**{_TITLES.get(kind, kind.capitalize())}**"
        if kind == "text":
            yield _markdown(section.value)
        elif kind == "admonition":
            yield f"**{section.title}**: {one_line(section.value.description)}"
        elif kind in ("returns", "yields"):
            yield f"{title}: {one_line(section.value[0].description)}"
        else:
            labels = (each.name if kind in _NAMED else each.annotation for each in section.value)
            texts = (one_line(each.description) for each in section.value)
            yield title
            yield "\n".join(f"- `{a}`: {b}" for a, b in zip(labels, texts, strict=True))


def _entry(name: str, thing: griffe.Object, page: Container[str], level: int = 2) -> Iterator[str]:
    # Anchors ignore case, so a class would share that of a function of its name on the `page`.
    has_namesake = thing.is_class and name != name.lower() and name.lower() in page
    yield f"{'#' * level} `{name}`{' (class)' * has_namesake}"
    if thing.is_function or thing.is_class:
        yield f"```py\n{_signature(name, thing)}\n```"
    elif "property" not in thing.labels:
        yield f"A constant in `{thing.parent.path}`."
    yield from _paragraphs(thing)
    for member in _members(thing):
        yield from _entry(f"{name}.{member.name}", member, page, level + 1)


def _returned(names: dict[str, griffe.Object], listed: set[str]) -> dict[str, griffe.Object]:
    """Return the documented records that these functions return, and that no front offers."""
    records = {}
    for thing in (each for top in names.values() for each in [top, *_members(top)]):
        path = getattr(getattr(thing, "returns", None), "canonical_path", "")
        if not path.startswith("dsse_lib.") or (record := _found(path)).path in listed:
            continue
        if any(section.kind.value == "attributes" for section in _sections(record)):
            records[record.name] = record
            listed.add(record.path)
    return records


def pages() -> dict[str, str]:
    """Return the text of each file of the reference."""
    fronts, texts = public(), {}
    listed = {thing.path for names in fronts.values() for thing in names.values()}
    for front, names in fronts.items():
        module = _library() if front == "dsse_lib" else _found(front)
        parts = [
            f"# `{front}`",
            "<!-- Written by docs/update_reference.py. Edit the docstrings. -->",
        ]
        parts += [
            *_paragraphs(module),
            "This page is part of the [Python API](../api.md#reference).",
        ]
        for name, thing in names.items():
            parts += _entry(name, thing, names)
        if records := _returned(names, listed):
            parts += ["## What these return", "You get these records, and need not import them."]
            for name, record in records.items():
                parts += _entry(name, record, names, 3)
        texts[f"{front.removeprefix('dsse_lib.')}.md"] = "\n\n".join(parts) + "\n"
    return texts


def main() -> int:
    """Write the pages, and return 1 if a docstring leaves something out."""
    FOLDER.mkdir(exist_ok=True)
    for path in FOLDER.glob("*.md"):
        path.unlink()
    for name, text in pages().items():
        (FOLDER / name).write_text(text, encoding="utf-8", newline="\n")
    for line in (lines := omissions()):
        print(line, file=sys.stderr)
    return int(bool(lines))


if __name__ == "__main__":
    sys.exit(main())
