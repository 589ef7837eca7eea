"""`make test-gpu`: the tests marked `gpu`, from a bare checkout, with a summary and figures in a folder.

An illegal access on a GPU spoils every later call of its process. So pytest starts afresh after each failure, crash
or hang, with the tests that are left.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SECONDS, TEST_SECONDS = 460, 120  # for all tests, and for one
# pytest's exit statuses, when it ends by itself
PASSED, NOTHING_LEFT = 0, 5
DESCRIBE = """
import sys
from splitspcp.kernels.devices.cuda import Cuda, count_gpus, why_unusable
count, why = count_gpus()
if fault := why_unusable(0) if count else why:
    sys.exit(fault)
from splitspcp.cli.gpu_check import described
print(described(Cuda()))
"""


def link_package(site: Path) -> None:
    """The three folders as one package, which is all that an install would do."""
    (package := site / "splitspcp").mkdir()
    for source in (*(ROOT / "engine").iterdir(), ROOT / "kernels", ROOT / "tsqr"):
        (package / source.name).symlink_to(source)


def outcomes(journal: Path) -> dict[str, dict]:
    """The last entry of each test that has begun. conftest.py writes them."""
    lines = journal.read_text().splitlines(keepends=True)
    return {entry["test"]: entry for entry in (json.loads(line) for line in lines if line.endswith("\n"))}


def run_pytest(tests: Path, env: dict[str, str], journal: Path, log: Path, deadline: float) -> int | None:
    """Until the first failure. Returns its exit status, or None if it took too long."""
    command = [sys.executable, "-m", "pytest", "-x", "-v", "-m", "gpu", "-p", "no:cacheprovider", "--tb=short", tests]
    command += [f"--deselect={test}" for test in outcomes(journal)]
    began = time.time()
    with log.open("a") as file:
        process = subprocess.Popen(command, cwd=ROOT, env=env, stdout=file, stderr=file, start_new_session=True)
    try:
        while process.poll() is None:
            if time.time() > min(deadline, max(began, journal.stat().st_mtime) + TEST_SECONDS):
                return None
            time.sleep(0.1)
        return process.returncode
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def run_all(tests: Path, env: dict[str, str], out: Path) -> dict[str, dict]:
    deadline, journal, log = time.time() + SECONDS, Path(env["SPCP_GPU_JOURNAL"]), out / "log.txt"
    journal.touch()
    log.write_text("")
    while True:
        before = len(outcomes(journal))
        status = run_pytest(tests, env, journal, log, deadline)
        ending = "took too long" if status is None else f"ended its process with status {status}"
        cut = [test for test, entry in outcomes(journal).items() if entry["outcome"] == "running"]
        stuck = status not in (PASSED, NOTHING_LEFT) and (len(outcomes(journal)) == before or time.time() > deadline)
        with journal.open("a") as file:
            for test in cut + ["the tests that did not run"] * stuck:
                print(json.dumps({"test": test, "outcome": "failed", "detail": f"pytest {ending}"}), file=file)
        if stuck or status in (PASSED, NOTHING_LEFT):
            return outcomes(journal)


def summary(device: str, results: dict[str, dict], seconds: float) -> str:
    lines = [device]
    for test, entry in results.items():
        lines += [f"{name}: {figure}" for name, figure in entry.get("figures", {}).items()]
        lines += [f"{entry['outcome'].upper()} {test}: {entry['detail']}"] * (entry["outcome"] != "passed")
    passed = sum(entry["outcome"] == "passed" for entry in results.values())
    return "\n".join([*lines, f"{passed} of {len(results)} tests passed, in {seconds:.0f} s"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the folder for summary.txt, results.json and log.txt")
    parser.add_argument("--stand-in", action="store_true", help="rehearse without a GPU; this needs g++")
    parser.add_argument("--tests", type=Path, default=ROOT / "tests" / "gpu")
    args, began = parser.parse_args(), time.time()
    with tempfile.TemporaryDirectory() as site:
        link_package(Path(site))
        paths = [site, *[str(ROOT / "tests" / "standin")] * args.stand_in, os.environ.get("PYTHONPATH")]
        env = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "STANDIN_CACHE": site}
        env |= {"SPCP_GPU_JOURNAL": f"{site}/journal", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        env.setdefault("OMP_NUM_THREADS", str(os.cpu_count()))  # the CPU gets all its cores in the timings
        found = subprocess.run([sys.executable, "-c", DESCRIBE], env=env, capture_output=True, text=True)
        if found.returncode:
            print(f"make test-gpu needs a GPU, and {sys.executable} has none: {found.stderr.strip()}", file=sys.stderr)
            return 1
        print(
            device := found.stdout.strip(), f"testing; {args.out / 'log.txt'} shows the progress", sep="\n", flush=True
        )
        args.out.mkdir(parents=True, exist_ok=True)
        results = run_all(args.tests, env, args.out)
    text = summary(device, results, time.time() - began)
    (args.out / "results.json").write_text(json.dumps({"device": device, "tests": results}, indent=1))
    (args.out / "summary.txt").write_text(text + "\n")
    print(text.partition("\n")[2])
    return 0 if results and all(entry["outcome"] == "passed" for entry in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
