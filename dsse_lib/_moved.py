"""Released modules and names that have moved, and still import from where they were.

A move costs one line in a table below. Nothing is imported until somebody uses the old path.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

# "old.module": "new.module". Both paths give the same module object.
MODULES: dict[str, str] = {
    "dsse_lib.reporting.metrics": "dsse_lib.metrics",
}

# "module.old_name": "other_module.new_name", for a name that has left a module which remains.
NAMES: dict[str, str] = {
    "dsse_lib.simulation.comparison.NAMES": "dsse_lib.simulation.comparison.SET_UP_NAMES",
    "dsse_lib.simulation.meters.MeteredDays": "dsse_lib.simulation._released.MeteredDays",
}


def install() -> None:
    """Let Python's import statement find what the tables list."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name in MODULES:
            return ModuleSpec(name, _MovedModule(name, __file__))
        if not any(old.rpartition(".")[0] == name for old in NAMES):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _WithMovedNames(name, spec.origin)
        return spec


class _MovedModule(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        sys.modules[self.name] = import_module(MODULES[self.name])


class _WithMovedNames(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        own = vars(module).get("__getattr__")

        def look_up(name: str) -> object:
            if new := NAMES.get(f"{self.name}.{name}"):
                home, _, new_name = new.rpartition(".")
                return getattr(import_module(home), new_name)
            if own:
                return own(name)
            raise AttributeError(f"module {self.name!r} has no attribute {name!r}")

        vars(module)["__getattr__"] = look_up
