"""State estimation for unbalanced distribution feeders from a few readings at a time."""

import lazy_loader

from dsse_lib import _moved

# __init__.pyi lists the names. Each is imported on first use, so that `dsse --help` is instant.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_moved.install()
