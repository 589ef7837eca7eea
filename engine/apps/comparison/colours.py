"""Each solver's own colour, which it has in every figure."""

from collections.abc import Iterable
from itertools import cycle

# The first seven are Okabe and Ito's, which stay apart for colour-blind readers.
OWN = {
    "split": "#0072B2",
    "admm": "#E69F00",
    "lagqn": "#D55E00",
    "fit": "#009E73",
    "scaledgd": "#CC79A7",
    "accaltproj": "#56B4E9",
    "auto": "#000000",
    "tsqr": "#7F7F7F",
    "frank-wolfe": "#8C564B",
    "ialm": "#6A3D9A",
    "godec": "#999933",
    "fpcp": "#882255",
    "lmafit": "#115522",
    "maxqn": "#FF8877",
    "fw-t": "#332288",
}
SPARE = ("#E7298A", "#66A61E", "#B8860B", "#00CED1", "#9370DB", "#B22222", "#2F4F4F", "#C5B0D5")


def colours(names: Iterable[str]) -> dict[str, str]:
    """Any other name gets a spare one, in the order given."""
    spare = cycle(SPARE)
    return {name: OWN.get(name) or next(spare) for name in names}
