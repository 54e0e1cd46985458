"""Start a Dask scheduler and worker processes on this machine, and stop them again.

    python cluster/local.py start --workers 4
    dsketch compress in.zarr out.zarr --scheduler dask-cluster/scheduler.json
    python cluster/local.py stop

Whoever can reach the scheduler can run code as you. It listens on loopback unless you pass --host.
For TLS, set DASK_CONFIG to the file that cluster/certificates.sh makes.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import time
from pathlib import Path

import dask
import psutil
from distributed import Client

LOOPBACK = "127.0.0.1"
NO_DASHBOARD = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]  # an HTTP port opens regardless


def running(folder: Path) -> list[psutil.Process]:
    """The processes that `start` recorded, if their ids have not gone to others since."""
    record, found = folder / "processes.json", []
    for pid, started in json.loads(record.read_text()) if record.exists() else []:
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            if abs(process.create_time() - started) < 2 and is_alive(process):
                found.append(process)
    return found


def is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def launch(folder: Path, role: str, options: list[str]) -> psutil.Process:
    with open(folder / f"{role}.log", "wb") as log:
        process = psutil.Popen(
            [sys.executable, "-m", "dask", role, *options],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    record = [(known.pid, known.create_time()) for known in [*running(folder), process]]
    (folder / "processes.json").write_text(json.dumps(record))
    return process


def start(args: argparse.Namespace) -> None:
    folder, scheduler_file = args.folder, args.folder / "scheduler.json"
    if running(folder):
        sys.exit(f"a cluster is running from {folder}; stop it first, or pass another --folder")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    scheduler_file.unlink(missing_ok=True)
    encrypted = dask.config.get("distributed.comm.require-encryption")
    if args.host != LOOPBACK and not encrypted:
        print(f"warning: without TLS, all who can reach {args.host} can run code as you", file=sys.stderr)
    shared = ["--scheduler-file", str(scheduler_file), "--host", args.host, *NO_DASHBOARD]
    shared += ["--protocol", "tls" if encrypted else "tcp"]
    sizes = ["--nworkers", str(args.workers), "--nthreads", "1", "--memory-limit", args.memory_limit]
    deadline = time.monotonic() + args.timeout

    def pause() -> None:
        if not all(map(is_alive, started)) or time.monotonic() > deadline:
            sys.exit(f"the cluster did not start; see the logs in {folder}")
        time.sleep(0.1)

    try:
        started = [launch(folder, "scheduler", [*shared, "--port", str(args.port)])]
        started.append(launch(folder, "worker", [*shared, *sizes, "--local-directory", str(folder)]))
        while not scheduler_file.exists():
            pause()
        with Client(scheduler_file=str(scheduler_file)) as client:
            while len(client.nthreads()) < args.workers:
                pause()
            print(f"{args.workers} workers at {client.scheduler.address}; use --scheduler {scheduler_file}")
    except BaseException:
        stop(args)
        raise


def stop(args: argparse.Namespace) -> None:
    for process in reversed(running(args.folder)):  # workers first, so that they leave in good order
        family = [process]
        with contextlib.suppress(psutil.NoSuchProcess):
            family += process.children(recursive=True)
            process.terminate()
        deadline = time.monotonic() + 10
        while any(map(is_alive, family)) and time.monotonic() < deadline:
            time.sleep(0.05)
        for member in filter(is_alive, family):
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
    for name in ("processes.json", "scheduler.json"):
        (args.folder / name).unlink(missing_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("--folder", type=Path, default="dask-cluster", help="for logs and the scheduler file")
    parser.add_argument("--workers", type=int, default=dask.system.CPU_COUNT, help="of one thread each")
    parser.add_argument("--memory-limit", default="auto", help="of each worker, such as 2GiB")
    parser.add_argument("--host", default=LOOPBACK, help="the address to listen on")
    parser.add_argument("--port", type=int, default=0, help="of the scheduler (default: any that is free)")
    parser.add_argument("--timeout", type=float, default=120, help="seconds to wait for the workers")
    args = parser.parse_args()
    if args.workers < 1:
        parser.error("--workers must be at least 1")
    args.folder = args.folder.absolute()
    {"start": start, "stop": stop}[args.action](args)


if __name__ == "__main__":
    main()
