"""The solvers, one a file. To add one, implement `base.Solver` and name it here. Internal."""

from .admm import Admm
from .auto import Auto
from .base import Solver
from .frank_wolfe import FrankWolfe
from .lagqn import LagQN
from .split import Split

SOLVERS: dict[str, type[Solver]] = {
    "auto": Auto,
    "split": Split,
    "admm": Admm,
    "lagqn": LagQN,
    "frank-wolfe": FrankWolfe,
}
