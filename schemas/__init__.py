"""What the data are. Only the names in `__all__` are promised to stay; all else is internal."""

from schemas.errors import DmatwinError

__all__ = ["DmatwinError"]
