"""Every flag of `spcp`."""

import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from ..data.places import place_of, redacted

_ALONE = ("info", "export", "jobs")  # launched processes share these only if they are told to
_FILES = "NetCDF, Zarr, HDF5, .npy, .npz, .mat, .mtx, TIFF, GeoTIFF, ENVI, FITS, AnnData, NIfTI, a table or a video"
_FILES += "; a path or a URL. Several NetCDF or Zarr files, or a pattern, are joined along time"
_ANYWHERE = ("fit", "decompose", "update", "export")  # their output may be a URL
_INPUTS: dict[str, dict[str, Any]] = dict.fromkeys(("fit", "decompose"), {"nargs": "+"})  # `main` finds the files
_INPUTS |= dict.fromkeys(_ALONE, {"type": place_of})


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(redacted(message))


def _local(text: str) -> Path:
    if not isinstance(place := place_of(text), Path):
        raise ArgumentTypeError(f"this must be a local path, not {place}")
    return place


def _command(commands: Any, name: str, run: str, summary: str, source: str | None, out: str | None) -> ArgumentParser:
    command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
    command.set_defaults(run=run)
    command.add_argument(
        "--mpi",
        action=BooleanOptionalAction,
        default=False if name in _ALONE else None,
        help="whether the launched processes share this job (default: detected)",
    )
    if source:
        command.add_argument("input", metavar="INPUT", help=source, **_INPUTS.get(name, {"type": _local}))
    if out:
        command.add_argument(
            "-o",
            "--output",
            type=place_of if name in _ANYWHERE else _local,
            required=name != "demo",
            default=Path("demo"),
            help=out,
        )
        command.add_argument("--force", action="store_true", help="replace an earlier output")
        command.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    command.add_argument("--json", action="store_true", help="print one JSON object on stdout")
    command.add_argument("--debug", action="store_true", help="show a traceback with an error")
    return command


def _model_flags(command: ArgumentParser) -> Any:
    group = command.add_argument_group("the problem")
    group.add_argument("--lam-l", type=float, help="weight of the nuclear norm (default: from the data)")
    group.add_argument("--lam-s", type=float, help="weight of the outlier penalty (default: from the data)")
    group.add_argument("--seed", type=int)
    return group


def _limit_flags(group: Any) -> None:
    group.add_argument("--max-iter", type=int, help="stop after so many steps, with the best answer so far")
    group.add_argument("--time-limit", type=float, metavar="SECONDS", help="or after so long")


def _solver_flags(command: ArgumentParser) -> None:
    group = _model_flags(command)
    group.add_argument("--tol", type=float, help="relative duality gap that counts as converged")
    group.add_argument("--solver", help="auto (default), split, admm, lagqn or frank-wolfe")
    group.add_argument("--rank", type=int, help="the rank of a fit, or the one that a convex solve starts from")
    group.add_argument("--max-rank", type=int)
    _limit_flags(group)


def _penalty_flag(command: ArgumentParser) -> Any:
    group = command.add_mutually_exclusive_group()
    names = "l1 (default), nonnegative, elastic-net, group-rows, group-columns, owl or owl-matrix"
    group.add_argument("--penalty", help=names)
    return group


def _file_flags(command: ArgumentParser) -> None:
    group = command.add_argument_group("reading INPUT (all is detected unless given)")
    group.add_argument(
        "--variable", "--sheet", metavar="NAME", help="which array or sheet; A,B fits variables together"
    )
    group.add_argument("--sep", help="a table's separator: one character, tab or space")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--header", action=BooleanOptionalAction, help="whether the first row holds names")
    group.add_argument(
        "--missing", metavar="A,B", help="the codes for a missing cell, as in --missing=-200; '' for none"
    )
    group.add_argument("--label-columns", metavar="A,B", help="the columns of numbers that are labels; '' for none")


def _workers(text: str) -> int | list[str]:
    return int(text) if text.isdigit() else [name for name in text.split(",") if name]


def _cluster_flags(group: Any, **how: Any) -> None:
    cluster = group.add_mutually_exclusive_group()
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler", **how)
    cluster.add_argument("--scheduler-file", metavar="FILE", help="the file that a Dask scheduler wrote", **how)
    cluster.add_argument("--cluster", type=_local, metavar="CONFIG.yaml", help="a Dask cluster to start or join", **how)


def _runtime_flags(command: ArgumentParser, solves: bool = True, detaches: bool = False, devices: bool = True) -> None:
    noticed = (
        "under mpirun or srun, give --mpi" if command.get_default("mpi") is False else "mpirun and srun are noticed"
    )
    group = command.add_argument_group(f"where it runs ({noticed})")
    if devices:
        group.add_argument("--device", help="cpu (default), cuda, auto, or a list for the ranks in turn: cuda,cpu")
    group.add_argument("--threads", type=int, help="for each rank (default: the allowed cores)")
    _cluster_flags(group)
    group.add_argument("--workers", type=int, metavar="N", help="start N local Dask workers, or wait for N")
    if solves:
        some = "take only N of the cluster's workers, or those with these names, addresses or hosts"
        group.add_argument("--on-workers", type=_workers, metavar="N|A,B", help=some)
    if detaches:
        group.add_argument("--detach", action="store_true", help="leave the job to a running cluster; see spcp jobs")


def _jobs(commands: Any) -> None:
    jobs = _command(commands, "jobs", "jobs.listing", "list the jobs of a running Dask cluster", None, None)
    jobs.set_defaults(workers=None)
    _cluster_flags(jobs)
    actions = jobs.add_subparsers(metavar="ACTION")
    for name, summary in (("wait", "wait for a job, and describe its answer"), ("cancel", "end a job")):
        action = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        action.set_defaults(run=f"jobs.{name}")
        action.add_argument("id", metavar="ID")
        action.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        # These may stand before the action too.
        action.add_argument("--json", action="store_true", default=SUPPRESS, help="print one JSON object on stdout")
        action.add_argument("--debug", action="store_true", default=SUPPRESS, help="show a traceback with an error")
        _cluster_flags(action, default=SUPPRESS)


def _axis_flag(command: ArgumentParser) -> None:
    command.add_argument("--axis", help="the number or name of the dimension that holds the samples (default: time)")


def _order_flag(command: ArgumentParser) -> None:
    summary = "treat the rows and the columns as being in no order"
    command.add_argument("--no-order", dest="order", action="store_false", default=None, help=summary)


def _by_column(text: str, value: Callable[[str], Any]) -> Any:
    """One value for all columns, or a dict from pairs such as a=1,b=2. A name may hold commas."""
    if "=" not in text:
        return value(text.strip())
    pairs = re.findall(r"(.+?)=([^=,]*)(?:,|$)", text)
    if ",".join(map("=".join, pairs)) != text:
        raise ArgumentTypeError(f"{text!r} is not a list of COLUMN=VALUE")
    return {name.strip(): value(own.strip()) for name, own in pairs}


def _range(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a range such as 0:100 or 0:") from None
    return low, high


def _kind_flags(command: ArgumentParser) -> None:
    kinds = "real, positive, skewed, count, yes/no, mostly zero, censored, angle or meter (default: detected)"
    command.add_argument("--kinds", type=partial(_by_column, value=str), metavar="COLUMN=KIND,...", help=kinds)
    bounds = "that no prediction leaves; either end may be empty"
    command.add_argument("--bounds", type=partial(_by_column, value=_range), metavar="COLUMN=LOW:HIGH,...", help=bounds)


def _matrix_flags(command: ArgumentParser) -> None:
    _file_flags(command)
    _axis_flag(command)
    command.add_argument(
        "--unstored", choices=("missing", "zero"), help="what a sparse matrix means by an absent entry"
    )
    command.add_argument("--mask", type=place_of, metavar="FILE", help="a matrix with 1 where INPUT is observed")


def _fit(commands: Any) -> None:
    summary = "find the rank, the low-rank part and the outliers"
    command = _command(commands, "fit", "decompose.fit", summary, _FILES, "folder for the fit and its report")
    _matrix_flags(command)
    command.add_argument("--sigma", type=place_of, metavar="FILE", help="a matrix with each entry's known error")
    command.add_argument("--rank", type=int, help="if it is known")
    command.add_argument("--max-rank", type=int)
    command.add_argument("--seed", type=int)
    _limit_flags(command)
    _order_flag(command)
    _kind_flags(command)
    layout = "series: an array of samples × steps × features is many short series (default: a cube)"
    command.add_argument("--layout", choices=("cube", "series"), help=layout)
    command.add_argument("--every", metavar="TIME", help="add a table's absent times on this grid, such as 15min")
    command.add_argument("--no-data", dest="data", action="store_false", help="save the model alone, for spcp apply")
    command.add_argument("--no-events", dest="events", action="store_false", help="skip the search for events")
    _runtime_flags(command, detaches=True)


def _monitoring(commands: Any) -> None:
    apply = _command(commands, "apply", "monitoring.apply", "judge new samples by a fit", None, None)
    update = _command(commands, "update", "monitoring.update", "fold new samples into a fit", None, "the new model")
    for command, stream in ((apply, ", or - for CSV or JSON lines on stdin"), (update, "")):
        command.add_argument("fit", type=place_of, metavar="FIT", help="the output of spcp fit, table or update")
        command.add_argument("input", nargs="+", metavar="NEW", help=f"any file that fit reads{stream}")
        _file_flags(command)
        _axis_flag(command)
    apply.add_argument("-o", "--output", type=place_of, help="folder for the answer and its report")
    apply.add_argument("--force", action="store_true", help="replace an earlier output")
    apply.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    apply.add_argument("--false-alarms", type=float, default=0.01, metavar="SHARE", help="of ordinary samples (0.01)")
    apply.add_argument("--fail-on-alarm", action="store_true", help="exit with 1 if any sample raises an alarm")
    apply.add_argument("--fail-on-incident", action="store_true", help="exit with 1 if there is any incident")
    _runtime_flags(apply, solves=False)
    forget = "of the old samples' weight that goes (default: 0)"
    update.add_argument("--forget", type=float, default=0.0, metavar="SHARE", help=forget)
    _runtime_flags(update, solves=False, devices=False)


def _export(commands: Any) -> None:
    out = "a .nc, .zarr, .tif, .fits, .npy, .mat, .parquet or .csv file"
    command = _command(
        commands, "export", "export.export", "write one part in another format", "a saved fit or result", out
    )
    parts = (
        "low_rank, sparse or residual; of a fit also filled, cleaned, expected, below and above (the interval), "
        "outlier_probability, noise or standard_error; of new samples also blame"
    )
    command.add_argument("--part", required=True, metavar="NAME", help=parts)
    command.add_argument("--level", type=float, help="of the interval, for below and above (default: 0.95)")
    command.add_argument("--max-gap", type=int, metavar="STEPS", help="for filled: leave longer runs empty")
    command.add_argument("--outliers", action="store_true", help="for filled: replace the outliers too")
    command.add_argument("--variable", metavar="NAME", help="one of several that were fitted together")
    command.add_argument("--data", nargs=1, metavar="FILE", help="X, for a result's residual (default: where it was)")
    _runtime_flags(command, solves=False, devices=False)


def _decompose(commands: Any) -> None:
    summary = "find the proved optimum of the convex problem"
    command = _command(commands, "decompose", "decompose.decompose", summary, _FILES, "result store")
    _matrix_flags(command)
    command.add_argument("--warm-start", type=place_of, metavar="RESULT", help="start from a saved result")
    command.add_argument("--checkpoint", type=_local, metavar="DIR", help="save the state here, and resume from it")
    command.add_argument("--checkpoint-interval", type=float, metavar="SECONDS", help="default: 60")
    command.add_argument("--init", help="rsvd (default), svd or random")
    command.add_argument("--qr", help="tsqr (default), tsqr-cpu or gather")
    command.add_argument("--memory", type=int, metavar="PAIRS", help="L-BFGS history (default: 2)")
    command.add_argument("--no-precondition", dest="precondition", action="store_false", help="the paper's L-BFGS")
    command.add_argument("--gpu-aware-mpi", action="store_true", help="hand GPU buffers straight to MPI")
    penalty = _penalty_flag(command)
    penalty.add_argument(
        "--groups", type=place_of, metavar="FILE", help="a matrix of labels: penalise each group's 2-norm"
    )
    _solver_flags(command)
    _runtime_flags(command, detaches=True)


def _compare(commands: Any) -> None:
    command = _command(commands, "compare", "compare.compare", "race the solvers", None, "folder for the report")
    command.add_argument("input", nargs="*", metavar="INPUT", help="any file that decompose reads")
    _file_flags(command)
    _axis_flag(command)
    command.add_argument("--synthetic", metavar="M,N,RANK", help="generate each rank's rows where it runs")
    command.add_argument("--truth", type=place_of, metavar="FILE", help="the true L, to score each answer against")
    command.add_argument("--solvers", metavar="A,B,C", help="default: all that can run here")
    command.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solver (default: 10)")
    command.add_argument("--qr", help="tsqr (default), tsqr-cpu or gather")
    _model_flags(command)
    _runtime_flags(command)


def _study(commands: Any) -> None:
    summary = "sweep problems, solvers and ranks, and draw the figures"
    command = _command(commands, "study", "study.study", summary, None, "its folder; the same command goes on there")
    command.set_defaults(mpi=False, workers=None)  # it starts the ranks itself
    command.add_argument("plan", type=_local, metavar="PLAN.yaml", help="docs/study.md lists its keys")
    instead = command.add_mutually_exclusive_group()
    instead.add_argument("--dry-run", action="store_true", help="only count the runs, and their time at most")
    instead.add_argument("--slurm", action="store_true", help="only write a job array, to be given to sbatch")
    instead.add_argument("--task", type=int, metavar="N", help="run one task of that array")
    command.add_argument("--retry", action="store_true", help="run again what has failed or overrun")
    _cluster_flags(command.add_argument_group("where Dask runs (default: on workers that are started here)"))


def _applications(commands: Any) -> None:
    source = "a video, a TIFF stack, a folder of frames, or an array of frames"
    out = "folder for the results and the report"
    video = _command(commands, "video", "applications.video", "take the background out of a clip", source, out)
    video.add_argument("--resize", metavar="WxH")
    video.add_argument("--grey", "--gray", action="store_true")
    video.add_argument("--masks", action="store_true", help="also write one PNG a frame to masks/")
    video.add_argument("--threshold", type=float, metavar="LEVELS", help="default: from each pixel's noise")
    video.add_argument("--hold", type=float, default=60, metavar="SECONDS", help="until plate takes in what stays (60)")
    video.add_argument("--fps", type=float, help="default: the source's, or 25")
    video.add_argument("--frame-size", metavar="WxH", help="for a matrix with one frame in each column")
    video.add_argument("--variable", metavar="NAME", help="which array, if there are several")
    method = "plate (default) finds the empty scene first; spcp takes L of the problem below for the background"
    video.add_argument("--method", choices=("plate", "spcp"), default="plate", help=method)
    fmri = _command(commands, "fmri", "applications.fmri", "clean a BOLD series", "a NIfTI, CIFTI or GIFTI series", out)
    fmri.add_argument("--mask", type=_local, metavar="FILE", help="default: found from the mean image")
    fmri.add_argument("--labels", type=_local, metavar="ATLAS", help="regions to average S over")
    table = _command(
        commands,
        "table",
        "applications.table",
        "find outliers, fill gaps",
        "CSV, a spreadsheet, Parquet or Feather",
        out,
    )
    _file_flags(table)
    _order_flag(table)
    _kind_flags(table)
    table.add_argument("--replace", type=float, metavar="P", help="the probability from which `cleaned` replaces (0.6)")
    table.add_argument(
        "--review", type=_local, metavar="FILE", help="`outliers`, with keep, replace or values in `review`"
    )
    table.add_argument("--gaps", choices=("random", "low"), default="random", help="low: gaps lie below detection")
    table.add_argument("--max-gap", type=int, metavar="STEPS", help="leave longer runs of gaps empty")
    table.add_argument("--every", metavar="TIME", help="put `filled` and `cleaned` on a regular grid, such as 15min")
    table.add_argument("--period", type=int, metavar="STEPS", help="of a single series (default: found)")
    for command in (video, fmri, table):
        _penalty_flag(command)
        _solver_flags(command)
        _runtime_flags(command)


def parser() -> ArgumentParser:
    top = _Parser(prog="spcp", description="Robust PCA: X = low-rank + sparse + noise.")
    top.add_argument("--version", action="version", version=f"splitspcp {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    _fit(commands)
    _monitoring(commands)
    _decompose(commands)
    _applications(commands)
    _compare(commands)
    _study(commands)
    _export(commands)
    _jobs(commands)
    _command(commands, "info", "answers.info", "describe a saved answer", "a saved fit or result", None)
    _command(commands, "demo", "decompose.demo", "split a generated scene and draw it", None, "default: demo")
    doctor = _command(
        commands, "doctor", "doctor.doctor", "report BLAS, MPI, Dask and GPUs, and check the kernels", None, None
    )
    doctor.add_argument("--srun-plugin", action="store_true", help="print only the value that srun's --mpi needs")
    doctor.add_argument("--warm", action="store_true", help="first compile all kernels into the cache, as for an image")
    doctor.add_argument("--gpu-check", action="store_true", help="also race each GPU against the CPU")
    return top
