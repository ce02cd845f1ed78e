"""Total-variation regression on graphs."""

from tvmodel._version import __version__
from tvmodel.errors import TVModelError, TVModelWarning

__all__ = ["TVModelError", "TVModelWarning", "__version__"]
