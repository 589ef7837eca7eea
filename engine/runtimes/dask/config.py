"""Dask clusters from the YAML files in cluster_configs/."""

import threading
from importlib import import_module
from pathlib import Path
from typing import Any

from .client import LOOPBACK, unchanged_environment
from .session import QUIET_WAIT
from .waiting import log

KINDS = {  # module, class, and what installs them
    "local": ("distributed", "LocalCluster", "distributed"),
    "slurm": ("dask_jobqueue", "SLURMCluster", "splitspcp[jobqueue]"),
    "pbs": ("dask_jobqueue", "PBSCluster", "splitspcp[jobqueue]"),
    "cuda": ("dask_cuda", "LocalCUDACluster", "dask-cuda"),
}


def read_config(path: Path) -> dict[str, Any]:
    import yaml

    try:
        config = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {error}") from error
    if not isinstance(config, dict) or config.get("kind") not in (*KINDS, "existing"):
        raise ValueError(f"{path} must set `kind` to one of: {', '.join(KINDS)}, existing")
    unknown = set(config) - {"kind", "workers", "timeout", "options"}
    if unknown:
        raise ValueError(f"{path} has the unknown key {min(map(str, unknown))!r}; the cluster's own go under `options`")
    return config


def make_cluster(config: dict[str, Any]) -> Any:
    """A cluster that has submitted no batch job yet."""
    module, name, package = KINDS[config["kind"]]
    options = config.get("options") or {}
    if config["kind"] in ("local", "cuda"):
        secure = {"protocol": "tls://"} if options.get("security") else {}
        options = {**LOOPBACK, **secure, "n_workers": config.get("workers"), **options}
    try:
        kind = getattr(import_module(module), name)
    except ImportError as error:
        raise ImportError(f"a {config['kind']} cluster needs: pip install '{package}'") from error
    with unchanged_environment():
        return kind(**options)


def connect(config: dict[str, Any], stack: Any, wait: bool = True) -> Any:
    """A client, by default once its workers have arrived. `stack`, an ExitStack, closes whatever is started here."""
    from distributed import Client

    options, workers = config.get("options") or {}, config.get("workers")
    if config["kind"] == "existing":
        file = options.get("scheduler_file")
        if file and not Path(file).exists():
            raise FileNotFoundError(f"the scheduler file {file} does not exist")
        client = stack.enter_context(Client(**{"timeout": 10, **options}))
    else:
        cluster = stack.enter_context(make_cluster(config))
        if config["kind"] in ("slurm", "pbs"):
            cluster.scale(workers or 1)
        client = stack.enter_context(Client(cluster))
    if not wait:
        return client
    notice = threading.Timer(QUIET_WAIT, log.warning, ["splitspcp is waiting for %d Dask worker(s)", workers or 1])
    notice.start()
    try:
        client.wait_for_workers(workers or 1, timeout=config.get("timeout"))
    finally:
        notice.cancel()
    return client
