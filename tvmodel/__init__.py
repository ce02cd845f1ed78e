"""Total-variation regression on graphs: sum up an A/B test or a moved KPI as a few effects.

The public names load on first use, so that the command line can answer `--help`, and Ctrl-C,
before pandas has been imported.
"""

from typing import TYPE_CHECKING, Any

from tvmodel._version import __version__ as __version__

if TYPE_CHECKING:
    from tvmodel._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        import importlib

        if name in ("datasets", "sklearn", "testing"):
            return importlib.import_module(f"{__name__}.{name}")
        public = name == "__all__" or not name.startswith("_")
        api = importlib.import_module(f"{__name__}._api") if public else None
        if api is None or name not in ("__all__", *api.__all__):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals().setdefault(name, getattr(api, name))

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
