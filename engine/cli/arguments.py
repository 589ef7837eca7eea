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
_QR = "how tall matrices are factored: tsqr (default), tsqr-cpu (never on a GPU) or gather (all on rank 0)"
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
        help="whether the processes that mpirun or srun started share this job "
        + ("(default: no)" if name in _ALONE else "(default: detected)"),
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
    group.add_argument("--lam-l", type=float, help="weight of the nuclear norm of L (default: from the data)")
    group.add_argument("--lam-s", type=float, help="weight of the penalty on the outliers S (default: from the data)")
    group.add_argument("--seed", type=int, help="seed of the random sample and the start (default: 0)")
    return group


def _limit_flags(group: Any) -> None:
    group.add_argument("--max-iter", type=int, help="stop after so many steps, with the best answer so far")
    group.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="stop after so many seconds, with the best answer so far"
    )


def _solver_flags(command: ArgumentParser) -> None:
    group = _model_flags(command)
    group.add_argument("--tol", type=float, help="relative duality gap that counts as converged")
    group.add_argument("--solver", help="the convex solver: auto (default), split, admm, lagqn or frank-wolfe")
    group.add_argument("--rank", type=int, help="the rank of a fit, or the one that a convex solve starts from")
    group.add_argument("--max-rank", type=int, help="the highest rank that L may have")
    _limit_flags(group)


def _penalty_flag(command: ArgumentParser) -> Any:
    group = command.add_mutually_exclusive_group()
    names = (
        "the penalty on the outliers: l1 (default), nonnegative, elastic-net, group-rows, group-columns, owl "
        "or owl-matrix"
    )
    group.add_argument("--penalty", help=names)
    return group


def _file_flags(command: ArgumentParser) -> None:
    group = command.add_argument_group("reading INPUT (all is detected unless given)")
    group.add_argument(
        "--variable",
        "--sheet",
        metavar="NAME",
        help="the array or the sheet to read; A,B fits several variables together",
    )
    group.add_argument("--sep", help="a table's separator: one character, tab or space")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark: . or ,")
    group.add_argument("--encoding", help="a text file's encoding, such as cp1250")
    group.add_argument("--header", action=BooleanOptionalAction, help="whether the first row holds names")
    group.add_argument(
        "--missing", metavar="A,B", help="the codes for a missing cell, as in --missing=-200; '' for none"
    )
    group.add_argument("--label-columns", metavar="A,B", help="the columns of numbers that are labels; '' for none")


def _workers(text: str) -> int | list[str]:
    return int(text) if text.isdigit() else [name for name in text.split(",") if name]


def _cluster_flags(group: Any, **how: Any) -> None:
    cluster = group.add_mutually_exclusive_group()
    cluster.add_argument("--scheduler", metavar="ADDRESS", help="the address of a running Dask scheduler", **how)
    cluster.add_argument("--scheduler-file", metavar="FILE", help="the file that a Dask scheduler wrote", **how)
    cluster.add_argument("--cluster", type=_local, metavar="CONFIG.yaml", help="a Dask cluster to start or join", **how)


def _runtime_flags(command: ArgumentParser, solves: bool = True, detaches: bool = False, devices: bool = True) -> None:
    noticed = (
        "under mpirun or srun, give --mpi" if command.get_default("mpi") is False else "mpirun and srun are noticed"
    )
    group = command.add_argument_group(f"where it runs ({noticed})")
    if devices:
        group.add_argument(
            "--device", help="what computes: cpu (default), cuda, auto, or a list for the ranks in turn: cuda,cpu"
        )
    group.add_argument(
        "--threads", type=int, help="threads for each rank or worker (default: the cores that it may use)"
    )
    _cluster_flags(group)
    group.add_argument(
        "--workers", type=int, metavar="N", help="start N local Dask workers, or wait for N on the given cluster"
    )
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
        action.add_argument("id", metavar="ID", help="the job, as spcp jobs lists it")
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
    kinds = (
        "what the columns hold: real, positive, skewed, count, yes/no, mostly zero, censored, angle or meter "
        "(default: detected)"
    )
    command.add_argument("--kinds", type=partial(_by_column, value=str), metavar="COLUMN=KIND,...", help=kinds)
    bounds = "the range within which a column's predictions stay; either end may be left out"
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
    command.add_argument("--rank", type=int, help="the rank of L, if you know it (default: found)")
    command.add_argument("--max-rank", type=int, help="the highest rank that may be found")
    command.add_argument("--seed", type=int, help="seed of the sample of rows on which the fit starts (default: 0)")
    _limit_flags(command)
    _order_flag(command)
    _kind_flags(command)
    layout = "series: an array of samples × steps × features is many short series (default: a cube)"
    command.add_argument("--layout", choices=("cube", "series"), help=layout)
    command.add_argument("--every", metavar="TIME", help="add a table's absent times on this grid, such as 15min")
    command.add_argument(
        "--no-data",
        dest="data",
        action="store_false",
        help="save the model without a copy of the data; that is enough for spcp apply",
    )
    command.add_argument(
        "--no-events",
        dest="events",
        action="store_false",
        help="do not search for spikes, offsets, drifts and stuck readings",
    )
    _runtime_flags(command, detaches=True)


def _monitoring(commands: Any) -> None:
    apply = _command(
        commands,
        "apply",
        "monitoring.apply",
        "find the alarms and incidents in new samples, by a fit of their history",
        None,
        None,
    )
    update = _command(
        commands, "update", "monitoring.update", "fold new samples into a fit", None, "folder for the new model"
    )
    for command, stream in ((apply, ", or - for CSV or JSON lines on stdin"), (update, "")):
        command.add_argument("fit", type=place_of, metavar="FIT", help="the output of spcp fit, table or update")
        command.add_argument("input", nargs="+", metavar="NEW", help=f"any file that fit reads{stream}")
        _file_flags(command)
        _axis_flag(command)
    apply.add_argument("-o", "--output", type=place_of, help="folder for the answer and its report")
    apply.add_argument("--force", action="store_true", help="replace an earlier output")
    apply.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    apply.add_argument(
        "--false-alarms",
        type=float,
        default=0.01,
        metavar="SHARE",
        help="the share of ordinary samples that may raise an alarm (default: 0.01)",
    )
    apply.add_argument("--fail-on-alarm", action="store_true", help="exit with 1 if any sample raises an alarm")
    apply.add_argument("--fail-on-incident", action="store_true", help="exit with 1 if there is any incident")
    _runtime_flags(apply, solves=False)
    forget = "the share of the old samples' weight that is dropped (default: 0)"
    update.add_argument("--forget", type=float, default=0.0, metavar="SHARE", help=forget)
    _runtime_flags(update, solves=False, devices=False)


def _export(commands: Any) -> None:
    out = "a .nc, .zarr, .tif, .fits, .npy, .mat, .parquet or .csv file"
    command = _command(
        commands, "export", "export.export", "write one part in another format", "a saved fit or result", out
    )
    parts = (
        "the part to write: low_rank, sparse or residual; of a fit also filled, cleaned, expected, "
        "below and above (the ends of the interval), "
        "outlier_probability, noise or standard_error; of new samples also blame"
    )
    command.add_argument("--part", required=True, metavar="NAME", help=parts)
    command.add_argument("--level", type=float, help="for below and above: the interval's level (default: 0.95)")
    command.add_argument("--max-gap", type=int, metavar="STEPS", help="for filled: leave longer runs of gaps empty")
    command.add_argument("--outliers", action="store_true", help="for filled: replace the outliers too")
    command.add_argument(
        "--variable", metavar="NAME", help="write only this one of the variables that were fitted together"
    )
    command.add_argument(
        "--data", nargs=1, metavar="FILE", help="the input of decompose, for its residual (default: where it was)"
    )
    _runtime_flags(command, solves=False, devices=False)


def _decompose(commands: Any) -> None:
    summary = "find the proved optimum of the convex problem"
    command = _command(commands, "decompose", "decompose.decompose", summary, _FILES, "folder for the result")
    _matrix_flags(command)
    command.add_argument("--warm-start", type=place_of, metavar="RESULT", help="start from a saved result")
    command.add_argument("--checkpoint", type=_local, metavar="DIR", help="save the state here, and resume from it")
    command.add_argument(
        "--checkpoint-interval", type=float, metavar="SECONDS", help="the time between two checkpoints (default: 60)"
    )
    command.add_argument("--init", help="the start: rsvd (a randomized SVD, the default), svd or random")
    command.add_argument("--qr", help=_QR)
    command.add_argument("--memory", type=int, metavar="PAIRS", help="the pairs that L-BFGS keeps (default: 2)")
    command.add_argument(
        "--no-precondition", dest="precondition", action="store_false", help="run L-BFGS without a preconditioner"
    )
    command.add_argument("--gpu-aware-mpi", action="store_true", help="hand GPU buffers straight to MPI")
    penalty = _penalty_flag(command)
    penalty.add_argument(
        "--groups", type=place_of, metavar="FILE", help="a matrix of labels: penalise each group's 2-norm"
    )
    _solver_flags(command)
    _runtime_flags(command, detaches=True)


def _compare(commands: Any) -> None:
    command = _command(
        commands,
        "compare",
        "compare.compare",
        "race convex and non-convex solvers on one matrix",
        None,
        "folder for the report",
    )
    command.add_argument("input", nargs="*", metavar="INPUT", help="any file that decompose reads")
    _file_flags(command)
    _axis_flag(command)
    command.add_argument(
        "--synthetic", metavar="M,N,RANK", help="in place of INPUT, generate a matrix of this shape and rank"
    )
    command.add_argument("--truth", type=place_of, metavar="FILE", help="the true L, to score each answer against")
    command.add_argument("--solvers", metavar="A,B,C", help="the solvers to race (default: all that can run here)")
    command.add_argument("--time-limit", type=float, metavar="SECONDS", help="the time for each solver (default: 10)")
    command.add_argument("--qr", help=_QR)
    _model_flags(command)
    _runtime_flags(command)


def _study(commands: Any) -> None:
    summary = "sweep problems, solvers and ranks, and draw the figures"
    command = _command(
        commands,
        "study",
        "study.study",
        summary,
        None,
        "folder for the study; the same command resumes an unfinished one",
    )
    command.set_defaults(mpi=False, workers=None)  # it starts the ranks itself
    command.add_argument(
        "plan",
        type=_local,
        metavar="PLAN.yaml",
        help="the problems, solvers and ranks to run; docs/study.md lists the keys",
    )
    instead = command.add_mutually_exclusive_group()
    instead.add_argument("--dry-run", action="store_true", help="only count the runs, and say how long they may take")
    instead.add_argument("--slurm", action="store_true", help="only write a Slurm job array, to be given to sbatch")
    instead.add_argument("--task", type=int, metavar="N", help="run one task of that array")
    command.add_argument("--retry", action="store_true", help="run again what has failed or overrun")
    _cluster_flags(command.add_argument_group("where Dask runs (default: on workers that are started here)"))


def _applications(commands: Any) -> None:
    source = "a video, a TIFF stack, a folder of frames, or an array of frames"
    out = "folder for the results and the report"
    video = _command(commands, "video", "applications.video", "take the background out of a clip", source, out)
    video.add_argument("--resize", metavar="WxH", help="scale the frames to this width and height first")
    video.add_argument("--grey", "--gray", action="store_true", help="work in grey levels, without colour")
    video.add_argument("--masks", action="store_true", help="also write one PNG a frame to masks/")
    video.add_argument(
        "--threshold",
        type=float,
        metavar="LEVELS",
        help="the least difference that is foreground (default: from each pixel's noise)",
    )
    video.add_argument(
        "--hold",
        type=float,
        default=60,
        metavar="SECONDS",
        help="how long something may stand still before it becomes background (default: 60)",
    )
    video.add_argument("--fps", type=float, help="frames a second (default: the source's, or 25)")
    video.add_argument(
        "--frame-size", metavar="WxH", help="the frames' size, for a matrix with one frame in each column"
    )
    video.add_argument("--variable", metavar="NAME", help="which array, if there are several")
    method = "plate (default) takes the empty scene as the background; spcp adds L of the convex problem to it"
    video.add_argument("--method", choices=("plate", "spcp"), default="plate", help=method)
    fmri = _command(
        commands,
        "fmri",
        "applications.fmri",
        "remove the artefacts from an fMRI series",
        "a NIfTI, CIFTI or GIFTI series",
        out,
    )
    fmri.add_argument("--mask", type=_local, metavar="FILE", help="the voxels to clean (default: the bright ones)")
    fmri.add_argument(
        "--labels", type=_local, metavar="ATLAS", help="an atlas, to report what was removed from each region"
    )
    table = _command(
        commands,
        "table",
        "applications.table",
        "fill a table's gaps and list its outlying cells",
        "CSV, a spreadsheet, Parquet or Feather",
        out,
    )
    _file_flags(table)
    _order_flag(table)
    _kind_flags(table)
    table.add_argument(
        "--replace",
        type=float,
        metavar="P",
        help="the probability of being an outlier from which a cell is replaced (default: 0.6)",
    )
    table.add_argument(
        "--review",
        type=_local,
        metavar="FILE",
        help="an earlier list of outliers, with keep, replace or the right value in its column review",
    )
    table.add_argument(
        "--gaps",
        choices=("random", "low"),
        default="random",
        help="low takes each gap to lie below the limit of detection (default: random)",
    )
    table.add_argument("--max-gap", type=int, metavar="STEPS", help="leave longer runs of gaps empty")
    table.add_argument(
        "--every", metavar="TIME", help="write the filled and the cleaned table on a regular grid, such as 15min"
    )
    table.add_argument("--period", type=int, metavar="STEPS", help="the period of a single series (default: found)")
    for command in (video, fmri, table):
        _penalty_flag(command)
        _solver_flags(command)
        _runtime_flags(command)


def parser() -> ArgumentParser:
    top = _Parser(
        prog="spcp",
        description=(
            "Robust PCA: split a data matrix X into a low-rank part L, sparse outliers S and noise. "
            "Start with spcp fit."
        ),
    )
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
    _command(
        commands,
        "demo",
        "decompose.demo",
        "split a generated scene and draw it",
        None,
        "folder for the pictures and reports (default: demo)",
    )
    doctor = _command(
        commands, "doctor", "doctor.doctor", "report BLAS, MPI, Dask and GPUs, and check the kernels", None, None
    )
    doctor.add_argument("--srun-plugin", action="store_true", help="print only the value that srun's --mpi needs")
    doctor.add_argument(
        "--warm", action="store_true", help="first compile all kernels into the cache, as for a container"
    )
    doctor.add_argument("--gpu-check", action="store_true", help="also race each GPU against the CPU")
    return top
