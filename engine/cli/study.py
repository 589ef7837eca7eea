"""`spcp study`."""

from argparse import Namespace
from pathlib import Path

from ..apps.study.study import Study, carry_out, opened, write_array
from ..runtimes.mpi import launched_size
from .context import cluster_config, report


def _cluster_flags(args: Namespace) -> list[str]:
    """As a task of the array is to be given them, in whichever folder it starts."""
    files = {"--scheduler-file": args.scheduler_file, "--cluster": args.cluster}
    flags = [f"{flag}={Path(file).resolve()}" for flag, file in files.items() if file]
    return flags + [f"--scheduler={args.scheduler}"] * bool(args.scheduler)


def study(args: Namespace) -> None:
    if launched_size() > 1:
        raise ValueError("a study starts its own ranks; run it without mpirun or srun in front")
    if (args.force or args.retry) and args.task is not None:
        raise ValueError("--force and --retry would discard other tasks' runs; give them with --slurm instead")
    (plan, records), cluster = opened(args.plan, args.output, args.retry, args.force), cluster_config(args)
    if args.dry_run:
        standing = Study(plan, records)
        return report(args, standing.to_dict(), [str(standing)])
    if args.slurm:
        script, standing = write_array(plan, records, _cluster_flags(args)), Study(plan, records)
        return report(args, {**standing.to_dict(), "script": str(script)}, [str(standing), f"next: sbatch {script}"])
    standing = carry_out(plan, records, cluster, not args.quiet, args.task)
    written = [f"rows: {args.output / 'runs.csv'}"] + [f"report: {args.output / 'report.html'}"] * (not standing.left)
    report(args, standing.to_dict(), [str(standing), *written])
    if standing.failed == standing.runs:
        raise RuntimeError("every run has failed")
