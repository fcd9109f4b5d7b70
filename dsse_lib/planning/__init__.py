"""Whom to poll, where to put a sensor, and how many bits to send."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
