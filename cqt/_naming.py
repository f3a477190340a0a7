"""Public objects carry their public names, for help(), reprs, tracebacks and pickles."""

import inspect
import sys


def publish(module: str) -> None:
    """Make all that the module exports, with its methods and its private bases, its own."""
    for name in sys.modules[module].__all__:
        item = getattr(sys.modules[module], name)
        for part in item.__mro__ if isinstance(item, type) else [item]:
            if _is_private(part):
                part.__module__ = module
                for member in vars(part).values() if isinstance(part, type) else ():
                    function = getattr(member, "__func__", member)
                    if inspect.isfunction(function) and _is_private(function):
                        function.__module__ = module


def _is_private(item: object) -> bool:
    home = getattr(item, "__module__", "")
    return home.startswith("cqt.") and "._" in home
