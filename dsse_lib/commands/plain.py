"""Help for readers who need not know Python."""

import re
from typing import Any

from typer.core import TyperCommand


class PlainCommand(TyperCommand):
    """Leaves out the Python types, such as `<list[Path]>`, that Typer shows for arguments."""

    def get_help(self, ctx: Any) -> str:
        text = super().get_help(ctx)
        return re.sub(r"<(str|path|list\[\w+\])>", lambda found: " " * len(found[0]), text)
