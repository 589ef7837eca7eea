"""`spcp doctor`: what this machine offers, and whether its kernels give the right numbers."""

import shutil
from argparse import Namespace
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from .. import __version__
from ..kernels.compiler.simd import VECTOR_BYTES
from ..kernels.devices.compiled import CompiledCpu
from ..kernels.devices.cpu import Cpu
from ..kernels.devices.cuda import Cuda, count_gpus, why_unusable
from ..kernels.limits import format_bytes
from ..kernels.protocols import Device, Loss, Weights
from ..kernels.rows import Block, Rows
from ..model.loss import PenaltyLoss
from ..penalties.norms import L1
from ..runtimes.mpi import library, srun_plugin
from .context import report


def passes(device: Device, X: np.ndarray, mask: Any, real: Any, loss: Loss | None = None) -> list[np.ndarray]:
    """The output of every kernel on X, for operands that depend on its shape alone."""
    rng, (m, n) = np.random.default_rng(0), X.shape
    U, V, A = rng.standard_normal((m, 3)), rng.standard_normal((n, 3)), rng.standard_normal((m, n))
    with device.active():
        shard = device.shard(Rows([Block(0, X, mask)]), loss)
        u, g, state = (device.upload(a.copy(), real) for a in (U, U, A))
        out = [*shard.gradient(u, V, g, 2.0, 1.5, 4.0), g]
        out += [*shard.admm(state, u, V / n, V, None, Weights(1.5, 0.3), Weights(1.0, 0.4), 1.6, 4.0), state]
        dual = shard.multiplier(state, Weights(3.0, 0.4))
        out += shard.audit(device.upload(U), np.ones(3), V, dual, 1.5, 4.0, np.float64)
        return [device.download(a) for a in out]


def disagreement(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
    errors = [np.linalg.norm(a - b) / (np.linalg.norm(b) or 1) for a, b in zip(ours, theirs, strict=True)]
    return float(np.nan_to_num(np.max(errors), nan=1.0))


def _check(device: Device, loss: Loss | None) -> dict[str, Any]:
    """Against the CPU with `loss`."""
    rng = np.random.default_rng(1)
    X, mask = 3 * rng.standard_normal((301, 37), np.float32), rng.random((301, 37)) > 0.1
    try:
        errors = {t: disagreement(passes(device, X, mask, t), passes(Cpu(), X, mask, t, loss)) for t in ("f4", "f8")}
    except Exception as error:  # a broken driver or compiler is a finding
        return {"ok": False, "detail": f"{type(error).__name__}: {error}"}
    detail = f"relative difference {errors['f4']:.0e} in float32, {errors['f8']:.0e} in float64"
    return {"ok": errors["f4"] < 1e-4 and errors["f8"] < 1e-11, "detail": detail}


def _mpi(comm: Any) -> str:
    try:
        return f"{library()}, {comm.Get_size() if comm else 1} rank(s)"
    except (ImportError, RuntimeError):
        return "not available: install splitspcp[mpi] or splitspcp[mpich]"


def _slurm(mpi: str) -> str:
    offered, default, needed = srun_plugin(mpi)
    advice = f"; to share a job, start srun with --mpi={needed}" * (needed != default)
    return f"srun offers {', '.join(offered) or 'no MPI plugin'}, and uses {default}{advice}"


def _installed(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"


def doctor(args: Namespace) -> int:
    from threadpoolctl import threadpool_info

    if args.srun_plugin:
        print(srun_plugin(_mpi(None))[2])
        return 0
    if args.warm:
        from .warming import warm

        warm()
    about, races = dict[str, str](), dict[str, Any]()
    if args.gpu_check:
        from .gpu_check import gpu_check

        about, races = gpu_check()
    cpu, (count, why) = CompiledCpu(), count_gpus()
    checks = {"cpu": _check(cpu, PenaltyLoss(L1(), np))}
    for index in range(count):
        fault = why_unusable(index)
        checks[f"cuda:{index}"] = {"ok": False, "detail": fault} if fault else _check(Cuda(index), None)
    libraries = {f"{b['internal_api']} {b['version']}" for b in threadpool_info() if b["user_api"] == "blas"}
    facts = {
        "splitspcp": __version__,
        "blas": ", ".join(sorted(libraries)),
        "threads": cpu.threads,
        "vectors": f"{8 * VECTOR_BYTES}-bit kernels",
        "memory": f"{format_bytes(cpu.free_memory())} free",
        "mpi": _mpi(args.comm),
        **({"slurm": _slurm(_mpi(args.comm))} if shutil.which("srun") else {}),
        "dask": ", ".join(map(_installed, ("distributed", "dask-jobqueue", "dask-mpi", "dask-cuda"))),
        "gpus": count or f"none; {why}",
        **about,
    }
    lines = [f"{name:10} {value}" for name, value in facts.items()]
    lines += [f"{name:10} kernels {'ok' if c['ok'] else 'FAILED'}: {c['detail']}" for name, c in checks.items()]
    lines += [f"{name} {'ok' if race['ok'] else 'FAILED'}: {race['detail']}" for name, race in races.items()]
    lines += ["The GPU code has never run on a GPU of ours. Please send us these lines."] * args.gpu_check
    report(args, {**facts, "kernels": checks, **({"gpu_check": races} if races else {})}, lines)
    return 0 if all(check["ok"] for check in (checks | races).values()) else 1
