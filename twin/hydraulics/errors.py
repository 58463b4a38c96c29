"""What can go wrong with a hydraulic model."""

from schemas.errors import DmatwinError


class ModelError(DmatwinError):
    """A model that EPANET cannot open, or cannot be given what was asked."""


class NotSolvedError(DmatwinError):
    """No hydraulic solution was found."""
