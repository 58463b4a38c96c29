"""Everything that touches files. Only the names in `__all__` are promised to stay; all else is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.lake.query import query_site
    from pipeline.orchestration.stages import run_site

__all__ = ["query_site", "run_site"]
_HOMES = {"query_site": "pipeline.lake.query", "run_site": "pipeline.orchestration.stages"}


def __getattr__(name: str) -> Any:
    # On first use, so that the command and the scheduler start without the heavy libraries.
    if name not in _HOMES:
        raise AttributeError(f"module 'pipeline' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)
