"""Run a scheduler here and its workers as SLURM jobs, until Ctrl-C. Needs `pip install ".[slurm]"`.

    cluster/certificates.sh ~/dask-tls && export DASK_CONFIG=~/dask-tls/dask.yaml
    python cluster/slurm.py --interface ib0 --jobs 8 --cores 32 --memory 64GiB --queue compute &
    dsketch compress in.zarr out.zarr --scheduler scheduler.json

The nodes must see this Python environment, the certificates and the data at the same paths.
Every user of the machine can reach the scheduler's port, so TLS is required unless you pass --no-tls.
"""

import argparse
import contextlib
import signal
import sys
import time
from typing import Any

from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Security

LOCAL_HTTP = "127.0.0.1:0"


def job_options(args: argparse.Namespace) -> dict[str, Any]:
    return {
        "cores": args.cores,
        "processes": args.cores,  # one thread each
        "memory": args.memory,
        "walltime": args.walltime,
        "queue": args.queue,
        "account": args.account,
        "interface": args.interface,
        "protocol": "tcp://" if args.no_tls else "tls://",
        "security": None if args.no_tls else Security(),
        "worker_extra_args": ["--no-dashboard", "--dashboard-address", LOCAL_HTTP],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--interface", required=True, help="the network to listen on, such as ib0")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--cores", type=int, required=True, help="of each job; one worker a core")
    parser.add_argument("--memory", required=True, help="of each job; allow 2GiB a core")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--scheduler-file", default="scheduler.json")
    parser.add_argument(
        "--no-tls", action="store_true", help="let all who can reach the port run code as you"
    )
    parser.add_argument("--dry-run", action="store_true", help="print the job script, and start nothing")
    args = parser.parse_args()
    if not args.no_tls and not Security().require_encryption:
        parser.error("TLS is not set up; run cluster/certificates.sh and set DASK_CONFIG, or pass --no-tls")
    options = job_options(args)
    if args.dry_run:
        print(SLURMJob(f"{options['protocol']}scheduler:8786", name="dsketch", **options).job_script())
        return
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # leaving the block below cancels the jobs
    scheduler = {"scheduler_file": args.scheduler_file, "dashboard": False, "dashboard_address": LOCAL_HTTP}
    with (
        contextlib.suppress(KeyboardInterrupt),
        SLURMCluster(scheduler_options=scheduler, **options) as cluster,
    ):
        cluster.scale(jobs=args.jobs)
        print(f"scheduler at {cluster.scheduler_address}; use --scheduler {args.scheduler_file}", flush=True)
        while True:
            time.sleep(3600)


if __name__ == "__main__":
    main()
