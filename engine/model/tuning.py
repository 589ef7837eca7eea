"""λ from the data, by the square-root PCP rule (Zhang, Yan and Wright, 2021).

The rule holds when level = √2·rms(Z), where λ_L and λ_S are fixed multiples of the level.
"""

import math
from dataclasses import dataclass

CLOSE = 2e-3  # in log(√2·rms(Z) / level)
PATIENCE = 60


@dataclass
class Tuner:
    level: float
    floor: float  # noise-free data would take the level to zero
    observed: int
    active: bool = True
    updates: int = 0
    boldness: float = 2.5  # clipped entries follow the level, so the plain fixed-point step is too short
    miss: float = math.inf

    def update(self, zz: float, settled: bool) -> float:
        """The factor by which to multiply both λ, given ‖Z‖². Freezes once the rule holds at a settled L."""
        miss = 0.5 * math.log(max(2 * zz / self.observed / self.level**2, 1e-4))
        self.updates += 1
        resting = self.level <= 1.001 * self.floor and miss < 0
        if resting or (abs(miss) < CLOSE and abs(self.miss) < 5 * CLOSE and settled) or self.updates > PATIENCE:
            self.active = False
            return 1.0
        if math.isfinite(self.miss) and abs(miss) > CLOSE:
            if miss * self.miss < 0:
                self.boldness = max(1.0, 0.6 * self.boldness)
            elif abs(miss) > 0.5 * abs(self.miss):
                self.boldness = min(10.0, 1.3 * self.boldness)
        self.miss = miss
        return max(self.floor / self.level, min(3.0, max(0.1, math.exp(self.boldness * miss))))
