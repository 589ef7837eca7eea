"""`spcp info`, and an answer in a few lines."""

from argparse import Namespace

from ..api.answers.fit import Fit
from ..api.result import Result
from ..api.stored import Loaded, load
from .context import report
from .inputs import read_line


def describe(answer: Loaded) -> list[str]:
    facts = answer.summary()
    lines = {"read": read_line(facts["read"])} if "read" in facts else {}
    lines |= {"matrix": f"{answer.shape[0]} × {answer.shape[1]}", "rank": str(answer.rank)}
    if isinstance(answer, Fit) and "passes" in facts:
        lines["work"] = (
            f"{len(answer.history)} sweep(s), {answer.passes} of them over all of X, in {answer.seconds:.2f} s"
        )
    elif isinstance(answer, Result):
        lines |= {
            "objective": f"{answer.objective:.10g}",
            "lower bound": f"{answer.lower_bound:.10g}",
            "gap": f"{answer.gap:.2e}",
            "lam_l, lam_s": f"{answer.lam_l:.6g}, {answer.lam_s:.6g}",
            "solver": f"{answer.solver}, {answer.iterations} iterations in {answer.seconds:.2f} s",
        }
    out = [facts["message"], *(f"  {name:12} {value}" for name, value in lines.items())]
    if facts.get("resumed_from"):
        out.append(f"  resumed from iteration {facts['resumed_from']}")
    if facts.get("failure_probability"):
        out.append(f"  the bound is randomised: it fails with probability {facts['failure_probability']:.0e} at most")
    return out


def info(args: Namespace) -> None:
    answer = load(args.input)
    report(args, answer.summary(), describe(answer))
