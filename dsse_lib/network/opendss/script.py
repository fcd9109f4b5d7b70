"""Run a user's OpenDSS script in a private engine, one line at a time.

OpenDSS does the parsing of elements. This module stands between it and the files: it follows the
includes itself, and passes on only the commands that define or solve a circuit. So a script cannot
write a file, start a program or load a library, and one made on Windows runs anywhere.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from dsse_lib.errors import InputError, did_you_mean
from dsse_lib.network.feeder import name_some
from dsse_lib.network.opendss import syntax, vocabulary
from dsse_lib.network.opendss.engine import each, new_engine, own_settings
from dsse_lib.network.opendss.solving import calculate_bases, solve
from dsse_lib.network.opendss.syntax import Parameter, expand, join, quote, split, unquote
from dsse_lib.writing.drafts import scratch

MAX_INCLUDE_DEPTH = 30
MAX_INCLUDES = 20_000
_DEFINED_TWICE = 266  # the engine's error number

_LIBRARY_PROPERTIES = {"usermodel", "shaftmodel", "dynadll"}
_FILE_PROPERTIES = {"csvfile", "sngfile", "dblfile", "pqcsvfile"}
_TIME_SERIES = {"loadshape", "tshape", "priceshape", "spectrum"}  # a snapshot can do without
_WRITES_ON_ACTION = {"loadshape", "tshape", "priceshape", "monitor", "energymeter"}
ONLY_WATCHING = {"monitor", "energymeter", "sensor"}  # a mistake in one spoils no power flow
_INJECTION = re.compile(r"(?:load|generator|pvsystem|storage|[vi]source|vccs|indmach012)\.", re.I)
# Most lines of a large model define one of these, none of which has a property named above.
_PLAIN_LINE = re.compile(r"new\s+(?:line|load|transformer|linecode)\.(?!.*(?:file|@))", re.I)


@cache
def _property_names(kind: str) -> list[str]:
    engine = new_engine()
    engine.Text.Command("new circuit.blank")
    try:
        engine.Text.Command(f"new {kind}.blank")
    except engine.DSSException:  # a control objects to having no element, but exists all the same
        engine.Circuit.SetActiveClass(kind)
        engine.ActiveClass.First()
    return [name.lower() for name in engine.Element.AllPropertyNames()]


class Script:
    """An engine, and what was learnt while a script ran in it."""

    def __init__(self) -> None:
        self.engine = engine = new_engine()
        self.notes: list[str] = []
        self.defined_twice: list[str] = []
        self.missing_series: dict[str, str] = {}  # element -> file
        self.skipped: list[str] = []  # commands and options
        self.faulty_meters: dict[str, str] = {}  # element -> what is wrong with it
        self.has_bases = False
        self.coordinates: dict[str, tuple[float, float]] = {}
        names = engine.Executive
        self._commands = [names.Command(k + 1).lower() for k in range(names.NumCommands())]
        self._options = [names.Option(k + 1).lower() for k in range(names.NumOptions())]
        self._classes = [name.lower() for name in engine.Basic.Classes()]
        self._variables: dict[str, str] = {}
        self._open_files: list[Path] = []
        self._folder = Path()
        self._includes = 0
        self._has_meters = False
        self._snapshot_mode = True

    def run(self, path: Path, return_to_folder: bool = True) -> None:
        """Run a file. `Redirect` returns to the folder that it was called in; `Compile` stays."""
        self._includes += 1
        if path.resolve() in self._open_files:
            raise InputError(f"{path.name} includes itself. Remove this line to break the cycle.")
        if len(self._open_files) >= MAX_INCLUDE_DEPTH or self._includes > MAX_INCLUDES:
            raise InputError(
                f"includes may go {MAX_INCLUDE_DEPTH} deep and number {MAX_INCLUDES:,} in all. "
                "Merge some of the files."
            )
        self._open_files.append(path.resolve())
        caller_folder, self._folder = self._folder, path.absolute().parent
        for number, line in syntax.script_lines(path):
            try:
                self._run_line(line)
            except _LocatedError:
                raise
            except InputError as error:
                raise _LocatedError(
                    f"{path}, line {number}: {error}", file=path, row=number, element=error.element
                ) from None
            except self.engine.DSSException as error:
                raise _LocatedError(
                    f"{path}, line {number}: OpenDSS cannot run `{line[:80]}`: {_cause(error)} "
                    "Correct the line, or put ! before it.",
                    file=path,
                    row=number,
                ) from None
        self._open_files.pop()
        if return_to_folder:
            self._folder = caller_folder

    def all_notes(self) -> list[str]:
        """Return `notes`, and one for each other kind of thing that was put right or left out."""
        meters = (f"{name} ({cause})" for name, cause in self.faulty_meters.items())
        listed = {
            "Defined twice, and the later values hold: {}.": name_some(self.defined_twice),
            "Missing time series, so left out: {}. This changes the nominal power only of loads "
            "whose shape has UseActual=yes.": name_some(self.missing_series.values(), 3),
            "Not run, though OpenDSS may change the circuit by it: {}.": name_some(self.skipped),
            "Wrongly defined, and not needed, so left out: {}.": name_some(meters, 3),
        }
        return self.notes + [note.format(names) for note, names in listed.items() if names]

    def _send(self, command: str) -> None:
        try:
            self.engine.Text.Command(command)
        except self.engine.DSSException as error:
            if error.args[0] != _DEFINED_TWICE:
                raise
            # On Windows this is only a warning, and the second definition edits the first.
            definition = command.split(maxsplit=1)[1]
            self.defined_twice.append(unquote(split(definition)[0][1]).lower())
            self.engine.Text.Command(f"edit {definition}")

    def _run_line(self, line: str) -> None:
        send = self._send
        if _PLAIN_LINE.match(line):
            return send(line)
        parameters = split(re.sub(r"^~", "~ ", line))
        if not any(value for _, value in parameters):
            return None
        parameters = [(name, self._substitute(value)) for name, value in parameters]
        (name, word), *rest = parameters
        if name:  # Line.L1.Length=2, or Length=2 for the element last named
            element, _, name = name.rpartition(".")
            target = [("", element)] if element else []
            return self._edit("edit" if element else "more", [*target, (name, word), *rest])
        command = expand(unquote(word), self._commands)
        if command is None:
            raise InputError(
                f"{word[:40]!r} is not an OpenDSS command."
                f"{did_you_mean(word.lower(), self._commands)} Correct it, or put ! before it."
            )
        command = vocabulary.SAME_COMMANDS.get(command, command)
        if self._has_meters and command not in vocabulary.EDITING_COMMANDS:
            self._disable_idle_meters()
        if command in ("new", "edit", "batchedit", "more", "m", "~"):
            self._edit(command, rest)
        elif command in ("redirect", "compile"):
            self.run(self._included_file(rest), return_to_folder=command == "redirect")
        elif command in ("set", "solve"):
            self._set(rest)
            if command == "solve" and self._snapshot_mode:
                solve(self.engine)
        elif command in ("buscoords", "latlongcoords"):
            self._read_coordinates(rest, latitude_first=command == "latlongcoords")
        elif command == "calcvoltagebases" and self.has_bases:
            calculate_bases(self.engine)
        elif command == "calcvoltagebases":  # the engine's default bases suit few circuits
            send("makebuslist")
        elif command == "var":
            self._variables.update((name, value) for name, value in rest if name.startswith("@"))
        elif command == "cd" and rest:
            self._change_folder(rest[0][1])
        elif command in ("open", "close") and rest and _INJECTION.match(unquote(rest[0][1])):
            self._switch_injection(command, [unquote(value) for _, value in rest])
        elif command in vocabulary.COMMANDS:
            send(f"{command} {join(rest)}")
        elif command == "doscmd":
            self.notes.append("A shell command (DOScmd) in the script was not run.")
        elif command == "rephase":
            raise InputError("Rephase writes a new script. Run it in OpenDSS and load the result.")
        elif not vocabulary.REPORTING_COMMANDS.fullmatch(command):
            self.skipped.append(command)
        return None

    def _disable_idle_meters(self) -> None:
        """An energy meter on a disabled branch would crash the engine when it traces its zone."""
        engine = self.engine
        if not engine.Basic.NumCircuits():
            return
        watched = {name: engine.Properties.Value("element") for name in each(engine, "energymeter")}
        for name, branch in watched.items():
            if engine.Circuit.SetActiveElement(branch) < 0 or not engine.CktElement.Enabled():
                self.faulty_meters.setdefault(name, f"{branch.lower()} is disabled")
                engine.Circuit.Disable(name)

    def _switch_injection(self, command: str, words: list[str]) -> None:
        """Disable it instead: with an opened one, the engine's solution differs between runs."""
        element, _, conductor = [*words, "0", "0"][:3]
        self._send(f"{'disable' if command == 'open' else 'enable'} {quote(element)}")
        self.engine.Circuit.SetActiveElement(element)
        if conductor != "0" and self.engine.CktElement.NumPhases() > 1:
            raise InputError(
                f"one phase of {element} cannot be switched. Split it by phase.",
                element=element.lower(),
            )

    def _substitute(self, value: str) -> str:
        match = re.fullmatch(r"(@[^.^]+)(.*)", unquote(value))
        if not match or match[1].lower() not in self._variables:
            return value
        known = self._variables[match[1].lower()]
        return quote(unquote(known) + match[2]) if match[2] else known

    def _find_file(self, name: str) -> Path | None:
        for candidate in (name, f"{name}.dss"):
            path = syntax.find_path(candidate, self._folder)
            if path and path.is_file():
                return path
        return None

    def _included_file(self, parameters: list[Parameter]) -> Path:
        words = [unquote(value) for _, value in parameters] or [""]
        path = self._find_file(words[0]) or self._find_file(" ".join(words))
        if path is None:
            beside = (entry.name for entry in self._folder.glob("*"))
            raise InputError(
                f"there is no file {' '.join(words)!r} in {self._folder}."
                f"{did_you_mean(words[0], beside)} Copy the whole model, or correct the name."
            )
        return path

    def _change_folder(self, name: str) -> None:
        folder = syntax.find_path(unquote(name), self._folder)
        if folder and folder.is_dir():  # otherwise it is a folder of the author's computer
            self._folder = folder

    def _read_coordinates(self, parameters: list[Parameter], latitude_first: bool) -> None:
        try:
            path = self._included_file(parameters)
        except InputError:
            self.notes.append(f"The file of bus coordinates {join(parameters)} is missing.")
            return
        for bus, (x, y) in syntax.read_coordinates(path).items():
            self.coordinates[bus] = (y, x) if latitude_first else (x, y)

    def _set(self, parameters: list[Parameter]) -> None:
        for option, value in _named(parameters, self._options, "option"):
            if option == "mode":
                self._snapshot_mode = unquote(value).lower().startswith("s")
                if not self._snapshot_mode:
                    self.notes.append("A time series or other study in the script was not run.")
                    continue
            self.has_bases |= option == "voltagebases"
            if option == "datapath":
                self._change_folder(value)
            elif option in vocabulary.OPTIONS:
                self.engine.Text.Command(f"set {option}={self._with_full_path('', option, value)}")
            elif not vocabulary.IDLE_OPTIONS.fullmatch(option):
                self.skipped.append(f"set {option}")

    def _edit(self, command: str, parameters: list[Parameter]) -> None:
        if command in ("new", "edit", "batchedit"):
            target = unquote(parameters.pop(0)[1]) if parameters else ""
            kind, dot, name = target.partition(".")
            if not dot:
                kind, name = self.engine.ActiveClass.ActiveClassName(), target
            kind = kind.lower()
            if kind != "circuit" and kind not in self._classes:
                raise InputError(
                    f"{target} is of a class that cannot be modelled."
                    f"{did_you_mean(kind, self._classes)} Replace it with a load or a generator.",
                    element=target.lower(),
                )
            element = f"{kind}.{name}"
            start = f"{command} {quote(element)}"
        else:
            element = self.engine.Element.Name()
            kind, start = self.engine.ActiveClass.ActiveClassName().lower(), "more"
        self._has_meters |= kind == "energymeter"
        try:
            self._send(f"{start} {join(self._harmless(kind, element, parameters))}")
        except (InputError, self.engine.DSSException) as error:
            if kind not in ONLY_WATCHING:
                raise
            self.faulty_meters.setdefault(element.lower(), _cause(error))
            with suppress(self.engine.DSSException):  # so that the lines that go on with it find it
                self.engine.Text.Command(f"{start} enabled=no")
            with suppress(self.engine.DSSException):
                self.engine.Text.Command(f"edit {quote(element)} enabled=no")

    def _harmless(self, kind: str, element: str, parameters: list[Parameter]) -> list[Parameter]:
        """Return the properties by their full names, without those that would write a file."""
        names = _property_names("vsource" if kind == "circuit" else kind)
        kept = []
        for name, value in _named(parameters, names, f"property of {element}"):
            if name in _LIBRARY_PROPERTIES and unquote(value).lower() not in ("", "none"):
                raise InputError(
                    f"{element} names the library {value} as its {name}, and libraries are never "
                    "loaded. Remove that property and use one of the built-in models."
                )
            writes = name in ("debugtrace", "memorymapping") or (
                name == "action"
                and kind in _WRITES_ON_ACTION
                and not unquote(value).lower().startswith(("n", "a"))  # normalize, allocate
            )
            if writes or (name == "action" and element.lower() in self.missing_series):
                continue
            if (located := self._with_full_path(element.lower(), name, value)) is not None:
                kept.append((name, located))
        return kept

    def _with_full_path(self, element: str, name: str, value: str) -> str | None:
        """Return the value with the file that it names located, or None to leave it out."""
        inner = split(unquote(value))  # an array may be given as (file=name column=2)
        in_array = bool(inner) and inner[0][0] in ("file", "sngfile", "dblfile")
        if not in_array and name not in _FILE_PROPERTIES:
            return value
        file = inner[0][1] if in_array else value
        if element.partition(".")[0] in _TIME_SERIES and not self._find_file(unquote(file)):
            self.missing_series[element] = unquote(file)
            return None
        path = quote(str(self._included_file([("", file)])))
        return quote(join([(inner[0][0], path), *inner[1:]])) if in_array else path


class _LocatedError(InputError):
    """An error that names its file and line already."""


def _cause(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())[:400]


def _named(parameters: list[Parameter], names: list[str], what: str) -> Iterator[Parameter]:
    """Give each parameter its full name. One without a name follows the one before it."""
    position = -1
    for word, value in parameters:
        if word:
            name = expand(word, names)
            if name is None:
                raise InputError(
                    f"{word!r} is not a known {what}.{did_you_mean(word, names)} "
                    "Correct or remove it."
                )
            position = names.index(name)
        else:
            position += 1
        if position >= len(names):
            raise InputError(f"{value} belongs to no {what}. Name it, or remove it.")
        if value:
            yield names[position], value


@contextmanager
def run_script(path: Path) -> Iterator[Script]:
    """Run a master file, and give the script with its engine until the block ends."""
    with own_settings(), scratch() as folder:
        script = Script()
        script.engine.Basic.DataPath(str(folder))  # where anything that it writes would go
        try:
            script.run(path)
            if not script.engine.Basic.NumCircuits():
                raise InputError(
                    f"{path} defines no circuit. Give the master file, the one with `New Circuit`.",
                    file=path,
                )
            yield script
        except script.engine.DSSException as error:
            raise InputError(
                f"{path}: OpenDSS cannot solve this model: {error.args[-1]}", file=path
            ) from None
        finally:
            script.engine.Basic.ClearAll()
