"""`spcp info` and `spcp export`, and an answer in a few lines."""

from argparse import Namespace

from ..api.fitted import IN_UNITS, Fit
from ..api.result import Result
from ..api.stored import load
from ..data.forms import Form
from ..formats.export import Exported, writer
from ..formats.output import staged_file
from ..refit.parts import PARTS
from .context import report
from .inputs import read_line


def describe(answer: Result | Fit) -> list[str]:
    facts = answer.summary()
    lines = {"read": read_line(facts["read"])} if "read" in facts else {}
    lines |= {"matrix": f"{answer.shape[0]} × {answer.shape[1]}", "rank": str(answer.rank)}
    if isinstance(answer, Fit):
        lines["work"] = f"{answer.passes} pass(es) over X in {answer.seconds:.2f} s"
    else:
        lines |= {
            "objective": f"{answer.objective:.10g}",
            "lower bound": f"{answer.lower_bound:.10g}",
            "gap": f"{answer.gap:.2e}",
            "lam_l, lam_s": f"{answer.lam_l:.6g}, {answer.lam_s:.6g}",
            "solver": f"{answer.solver}, {answer.iterations} iterations in {answer.seconds:.2f} s",
        }
    out = [answer.message, *(f"  {name:12} {value}" for name, value in lines.items())]
    if facts.get("resumed_from"):
        out.append(f"  resumed from iteration {facts['resumed_from']}")
    if facts.get("failure_probability"):
        out.append(f"  the bound is randomised: it fails with probability {facts['failure_probability']:.0e} at most")
    return out


def info(args: Namespace) -> None:
    answer = load(args.input)
    report(args, answer.summary(), describe(answer))


def export(args: Namespace) -> None:
    answer, name = load(args.input), args.part.replace("-", "_")
    parts = PARTS if isinstance(answer, Fit) else PARTS[:2]
    if name not in parts:
        raise ValueError(f"{args.input} has no part {args.part!r}; choose from {', '.join(parts)}")
    count = answer._facts.get("measurements") if name == "sparse" else None
    read = (lambda rows: answer._matrix(name, rows)[:, None]) if count else lambda rows: answer._matrix(name, rows)
    part = Exported(name, read, Form((count, 1)) if count else answer._form, name in IN_UNITS)
    write = writer(args.output, part)
    with staged_file(args.output, args.force, args.input) as path:
        write(path, part)
    facts = {"part": name, "shape": list(part.form.shape), "type": part.dtype.name, "file": str(args.output)}
    report(args, facts, [*describe(answer)[:2], f"wrote {read_line({**facts, 'variable': name})} to {args.output}"])
