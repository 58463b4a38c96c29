"""Demand curves: demand = q_ref·y(x), with x = (p − p_min)/(p_ref − p_min). Each law returns y and dy/dx.

q_ref is the reference demand, which a node takes at its reference pressure p_ref. p_min is the height of its lowest
tap. Pressures are in m; x and y have no unit, and any x is valid.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import get_args

import numpy as np

from schemas.errors import SettingsError, suggestion
from schemas.settings.hydraulics import DemandLaw
from twin.arrays import Floats, Ints

Parameter = float | Floats  # one value, or one for each node
LAWS: tuple[str, ...] = get_args(DemandLaw)


def ddp3_constants(alpha: Parameter, beta: Parameter) -> tuple[Floats, Floats, Floats]:
    """B, C and x_max of DDP3, which needs β > 1 and 0 < α ≤ β.

    r = (β − α)/β,  B = −2r·(1 + √(1 + (α − 1)/r)),  C = α − 1 − B,  x_max = −2C/B.
    """
    r = np.asarray((beta - alpha) / beta)
    b = -2 * (r + np.sqrt(r * (r + alpha - 1)))  # the same B, also defined at α = β
    c = alpha - 1 - b
    return b, c, 2 * c / np.maximum(-b, 1e-12)


def ddp3(x: Floats, alpha: Parameter, constants: tuple[Floats, Floats, Floats]) -> tuple[Floats, Floats]:
    """y = α·x²/(x² + B·x + C) up to x_max, where it levels off at β (Conejos and Martínez)."""
    b, c, _ = constants
    x, inverse, y_per_x = _ddp3_terms(x, alpha, constants)
    return y_per_x * x, y_per_x * (b * x + 2 * c) * inverse


def _ddp3_terms(x: Floats, alpha: Parameter, constants: tuple[Floats, Floats, Floats]) -> tuple[Floats, Floats, Floats]:
    """x within its bounds, 1/(x² + B·x + C), and y/x."""
    b, c, x_max = constants
    x = np.minimum(np.maximum(x, 0.0), x_max)
    inverse = 1 / ((x + b) * x + c)
    return x, inverse, alpha * x * inverse


def ddp2(x: Floats, alpha: Parameter) -> tuple[Floats, Floats]:
    """y = α·x²/(x² + α − 1), with α > 1."""
    x = np.maximum(x, 0.0)
    denominator = x * x + alpha - 1
    return alpha * x * x / denominator, 2 * alpha * (alpha - 1) * x / denominator**2


def ddp1(x: Floats, alpha: Parameter) -> tuple[Floats, Floats]:
    """y = α·x/(x + α − 1), with α > 1."""
    x = np.maximum(x, 0.0)
    denominator = x + alpha - 1
    return alpha * x / denominator, (x > 0) * alpha * (alpha - 1) / denominator**2


def wagner(x: Floats, exponent: Parameter) -> tuple[Floats, Floats]:
    """y = xⁿ up to 1, then 1: EPANET's own curve."""
    y = np.minimum(np.maximum(x, 0.0), 1.0) ** exponent
    return y, (x < 1) * exponent * y / np.maximum(x, 1e-9)


def fujiwara(x: Floats) -> tuple[Floats, Floats]:
    """y = x²·(3 − 2x) up to 1, then 1."""
    x = np.minimum(np.maximum(x, 0.0), 1.0)
    return x * x * (3 - 2 * x), 6 * x * (1 - x)


def tanyimboh(x: Floats) -> tuple[Floats, Floats]:
    """The logistic of −4.595 + 11.502·x: 0.01 at 0 and 0.999 at 1. It is not cut off below 0."""
    y = 0.5 + 0.5 * np.tanh((11.502 * x - 4.595) / 2)
    return y, 11.502 * y * (1 - y)


def orifice(x: Floats) -> tuple[Floats, Floats]:
    """y = √x, without bound: use that depends wholly on pressure."""
    y = np.sqrt(np.maximum(x, 0.0))
    return y, 0.5 * y / np.maximum(x, 1e-9)


@dataclass(frozen=True, eq=False)
class DemandCurve:
    """A law with its parameters. The defaults were measured in Valencia, where 45% of homes were boosted."""

    law: str = "ddp3"
    min_pressure_m: Parameter = 0.0
    reference_pressure_m: Parameter = 28.0
    alpha: Parameter = 1.099  # of ddp1, ddp2 and ddp3
    beta: Parameter = 1.10  # of ddp3
    exponent: Parameter = 0.5  # of wagner

    def __post_init__(self) -> None:
        if self.law not in LAWS:
            raise SettingsError(f"'{self.law}' is not a demand law. {suggestion(self.law, LAWS)}")
        if not all(np.isfinite(value).all() for value in self._parameters().values()):
            raise SettingsError("The pressures and parameters of a demand curve must be finite numbers.")
        if np.any(self.reference_pressure_m <= self.min_pressure_m):
            raise SettingsError("The reference pressure must be above the minimum pressure.")
        if self.law == "ddp3" and np.any((self.beta <= 1) | (self.alpha <= 0) | (self.alpha > self.beta)):
            raise SettingsError("The law ddp3 needs beta > 1 and 0 < alpha <= beta.")
        if self.law in ("ddp1", "ddp2") and np.any(self.alpha <= 1):
            raise SettingsError(f"The law {self.law} needs alpha > 1.")
        if np.any(self.exponent <= 0):
            raise SettingsError("The exponent of a demand curve must be above 0.")

    def __call__(self, pressure_m: Floats) -> tuple[Floats, Floats]:
        """Demand as a share of the reference demand, and its slope per metre."""
        if self.law == "fixed":
            return np.ones_like(pressure_m), np.zeros_like(pressure_m)
        x = self._relative(pressure_m)
        match self.law:
            case "ddp3":
                y, slope = ddp3(x, self.alpha, self._ddp3_constants)
            case "ddp2":
                y, slope = ddp2(x, self.alpha)
            case "ddp1":
                y, slope = ddp1(x, self.alpha)
            case "wagner":
                y, slope = wagner(x, self.exponent)
            case "fujiwara":
                y, slope = fujiwara(x)
            case "tanyimboh":
                y, slope = tanyimboh(x)
            case _:
                y, slope = orifice(x)
        return y, slope / self._span_m

    def share(self, pressure_m: Floats) -> Floats:
        """The share alone. For the usual law, that is half the work."""
        if self.law != "ddp3":
            return self(pressure_m)[0]
        x, _, y_per_x = _ddp3_terms(self._relative(pressure_m), self.alpha, self._ddp3_constants)
        return y_per_x * x

    def at(self, nodes: Ints) -> "DemandCurve":
        """The curve of some of the nodes."""
        chosen = {name: value[nodes] for name, value in self._parameters().items() if isinstance(value, np.ndarray)}
        return replace(self, law=self.law, **chosen) if chosen else self

    def _parameters(self) -> dict[str, Parameter]:
        return {name: getattr(self, name) for name in PARAMETERS}

    def _relative(self, pressure_m: Floats) -> Floats:
        return (pressure_m - self.min_pressure_m) / self._span_m

    @cached_property
    def _span_m(self) -> Parameter:
        return self.reference_pressure_m - self.min_pressure_m

    @cached_property
    def _ddp3_constants(self) -> tuple[Floats, Floats, Floats]:
        return ddp3_constants(self.alpha, self.beta)


PARAMETERS = ("min_pressure_m", "reference_pressure_m", "alpha", "beta", "exponent")
FIXED = DemandCurve("fixed")


@dataclass(frozen=True, eq=False)
class Demand:
    """Use that follows one curve. A negative reference demand is an injection, and ignores pressure."""

    curve: DemandCurve
    reference_m3_per_h: Floats  # periods by nodes
