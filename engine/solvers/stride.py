"""ADMM's penalty ρ and its over-relaxation, from step to step.

At first ρ follows the mean curvature of φ, which is quick where it works. But ADMM is only sure to
converge at a fixed ρ, and with gaps and no noise the curvature swings by orders of magnitude. So once
progress falters, ρ is held for ever longer spells, and moved between them to where E and Y move alike.

That balance alone cannot bring ρ down again. Where ρ is too large, E and Y circle the optimum, and so move alike
at any ρ, while Y swings too far past ‖Y‖₂ ≤ λ_L to prove a bound. The duality gap shows this: little of it lies
in the loss. So unless Y is on its way somewhere, ρ is also kept to what balances the gap's two parts.
"""

import math

from ..kernels.protocols import AdmmSums
from .snapshot import Resumable
from .timing import Motion

# The curvature is STIFFNESS·‖Z‖²/⟨Z, R⟩, where residuals count up to REACH·λ_S/ρ, the distance that an
# entry can move in a few steps. So gross outliers do not drag it down.
STIFFNESS, REACH = 0.3, 3.0
PATIENCE, LONGEST = 12, 150  # steps without progress, and steps in all, before ρ is held
RELAX, CRAWLING_RELAX, HELD_RELAX = 1.7, 1.9, 1.6  # more helps a slow convergence, and would hold a fast one back
EXACT_FIRMNESS, SOFTEST = 1.4, 1e-3  # bounds on the factor of the curvature; a fit without noise wants more
SETTLING, REVIEW = 15, 5  # steps before that factor is reviewed, and between reviews
Y_STILL, Y_ALONE, SOFTER, FIRMER = 0.15, 0.9, 0.3, 1.5  # Y's shares of a move that call for these factors
WORTH_MOVING, ONE_SIDED = 0.05, 0.06  # the least change of ρ, and the least share that is believed of either side
SHORTEST_SPELL = 3  # steps; a spell also lasts one for each REVIEW before it, so that ρ comes to rest
Y_TRAVELS = 0.8  # Y's mean share of the moves, above which it is not circling: that gives about a half
LOSS_WEIGHT = 4.0  # of the loss's part of the gap: it falls steadily, while the rest swings and is proved at its lows
DEEPEST_CUT = 0.25  # of ρ after a spell, since one proof measures the gap's parts only roughly


def natural_rho(zz: float, loss: float) -> float:
    return STIFFNESS * zz / (loss + 0.5 * zz) if zz else STIFFNESS


class Stride(Resumable):
    STATE = "softness", "relax", "held", "shares"

    def __init__(self, exact_fit: bool) -> None:
        self.softness = self.firmest = EXACT_FIRMNESS if exact_fit else 1.0
        self.relax, self.held, self.shares = RELAX, False, list[float]()

    def next_rho(self, used: float, rho: float, sums: AdmmSums, motion: Motion) -> float:
        """`used` is the ρ of the step that gave `sums`, and `rho` the one that is now in force."""
        steps = len(motion.history)
        share = sums.moved / sums.split / (used * self.relax) ** 2 if sums.split else 0.5
        if self.held or motion.idle > PATIENCE or (motion.idle and steps > LONGEST) or self.softness < SOFTEST:
            self.held, self.relax = True, HELD_RELAX
            self.shares.append(share)
            return rho
        if steps > SETTLING + REVIEW and not motion.halving:
            self.relax = CRAWLING_RELAX
        if steps > SETTLING and steps % REVIEW == 0:
            # If Y stands still while E creeps on, some rows are far from their fit: lengthen their stride.
            self.softness = min(
                self.firmest, self.softness * (SOFTER if share < Y_STILL else FIRMER if share > Y_ALONE else 1)
            )
        change = self.softness * natural_rho(sums.zz, sums.tamed) / rho
        return rho * (min(2.0, max(0.5, change)) if abs(change - 1) > WORTH_MOVING else 1.0)

    def spell_is_over(self, steps: int) -> bool:
        return len(self.shares) >= SHORTEST_SPELL + steps / REVIEW

    def balanced(self, rho: float, gap: float, in_loss: float) -> float:
        """ρ for the next spell, given the tamed gap and the part of it that lies in the loss."""
        late = self.shares[len(self.shares) // 2 :]
        self.shares = []
        share = min(1 - ONE_SIDED, max(ONE_SIDED, sum(late) / len(late)))
        factor = math.sqrt(share / (1 - share))
        if share <= Y_TRAVELS and gap > in_loss:
            # The loss's part goes roughly as 1/ρ and the rest as ρ, hence the root.
            by_gap = math.sqrt(LOSS_WEIGHT * in_loss / (gap - in_loss))
            factor = min(factor, max(DEEPEST_CUT, by_gap))
        return min(STIFFNESS, rho * factor)
