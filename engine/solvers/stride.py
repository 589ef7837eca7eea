"""ADMM's penalty ρ and its over-relaxation, from step to step.

At first ρ follows the mean curvature of φ, which is quick where it works. But ADMM is only sure to
converge at a fixed ρ, and with gaps and no noise the curvature swings by orders of magnitude. So once
progress falters, ρ is held for ever longer spells, and moved between them to where E and Y move alike.
"""

# The curvature is STIFFNESS·‖Z‖²/⟨Z, R⟩, where residuals count up to REACH·λ_S/ρ, the distance that an
# entry can move in a few steps. So gross outliers do not drag it down.
STIFFNESS, REACH = 0.3, 3.0
PATIENCE, LONGEST = 12, 150  # steps without progress, and steps in all, before ρ is held


def natural_rho(zz: float, loss: float) -> float:
    return STIFFNESS * zz / (loss + 0.5 * zz) if zz else STIFFNESS


class Stride:
    def __init__(self, exact_fit: bool) -> None:
        self.softness = self.firmest = 1.4 if exact_fit else 1.0  # multiplies ρ; no noise wants more
        self.relax, self.steps, self.held = 1.7, 0, False
        self.shares: list[float] = []

    def crawling(self) -> None:
        """More over-relaxation helps a slow convergence, and would hold a fast one back."""
        if not self.held:
            self.relax = 1.9

    def next_rho(self, rho: float, natural: float, share: float, idle: int) -> float:
        """`share` is Y's part in the last move, and `idle` counts the steps since the moves last shrank."""
        self.steps += 1
        if not self.held and (idle > PATIENCE or (idle and self.steps > LONGEST) or self.softness < 1e-3):
            self.held, self.relax = True, 1.6
        if self.held:
            return self._balanced(rho, share)
        if self.steps > 15 and self.steps % 5 == 0:
            # If Y stands still while E creeps on, some rows are far from their fit: lengthen their stride.
            self.softness = min(self.firmest, self.softness * (0.3 if share < 0.15 else 1.5 if share > 0.9 else 1.0))
        change = self.softness * natural / rho
        return rho * (min(2.0, max(0.5, change)) if abs(change - 1) > 0.05 else 1.0)

    def _balanced(self, rho: float, share: float) -> float:
        self.shares.append(share)
        if len(self.shares) < 3 + self.steps / 5:
            return rho
        late, self.shares = self.shares[len(self.shares) // 2 :], []
        share = min(0.94, max(0.06, sum(late) / len(late)))
        return min(STIFFNESS, rho * (share / (1 - share)) ** 0.5)
