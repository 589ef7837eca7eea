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
    (plan, records), cluster = opened(args.plan, args.output), cluster_config(args)
    if args.force and args.task is not None:
        raise ValueError("--force would discard the other tasks' runs; give it with --slurm instead")
    if args.force:
        records.runs.clear() if args.dry_run else records.clear()
    if args.dry_run:
        standing = Study(plan, records)
        return report(args, standing.to_dict(), [str(standing)])
    if args.slurm:
        script, standing = write_array(plan, records, _cluster_flags(args), args.retry), Study(plan, records)
        return report(args, {**standing.to_dict(), "script": str(script)}, [str(standing), f"next: sbatch {script}"])
    standing = carry_out(plan, records, cluster, args.retry, not args.quiet, args.task)
    written = [f"rows: {args.output / 'runs.csv'}"] + [f"report: {args.output / 'report.html'}"] * (not standing.left)
    report(args, standing.to_dict(), [str(standing), *written])
