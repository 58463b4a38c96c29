"""What a calibration changes in a model and its loggers."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from twin.arrays import Floats
from twin.hydraulics.network import Network


@dataclass(frozen=True)
class Calibration:
    """Of one network file. `dataclasses.asdict` gives plain JSON, and `Calibration(**that)` reads it back."""

    # By link id, on the model's own value. A factor above 1 is smoother for Hazen-Williams, and rougher otherwise.
    roughness_factor: dict[str, float] = field(default_factory=dict)
    extra_minor_loss: dict[str, float] = field(default_factory=dict)  # by link id
    offset_m: dict[str, float] = field(default_factory=dict)  # by sensor tag: its reading less the true value

    def link_arrays(self, network: Network) -> tuple[Floats, Floats]:
        """The roughness factor and the extra minor loss of every link."""
        return _by_link(network, self.roughness_factor, 1.0), _by_link(network, self.extra_minor_loss, 0.0)

    def unknown_links(self, network: Network) -> list[str]:
        return sorted((self.roughness_factor.keys() | self.extra_minor_loss.keys()) - network.link_index.keys())


def _by_link(network: Network, given: Mapping[str, float], default: float) -> Floats:
    if not given:
        return np.full(len(network.link_ids), default)
    return np.array([given.get(name, default) for name in network.link_ids], dtype=np.float64)
