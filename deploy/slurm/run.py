"""Runs one knt command on workers that Slurm starts for it, and ends them afterwards."""

import argparse
import os
import signal
import sys
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

from knt_dask.cli import main as knt


def parse():
    parser = argparse.ArgumentParser(description=__doc__, usage="%(prog)s [options] -- test DATA [flags of knt]")
    parser.add_argument("--jobs", type=int, default=2, help="Slurm jobs, with one worker each (default: 2)")
    parser.add_argument("--cores", type=int, default=4, help="threads of each worker (default: 4)")
    parser.add_argument("--memory", default="8GB", help="memory of each worker (default: 8GB)")
    parser.add_argument("--walltime", default="01:00:00", help="the time limit of each job (default: 01:00:00)")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", default="lo", help="the network to the nodes, such as ib0 (default: lo)")
    parser.add_argument("--wait", type=float, default=3600, help="seconds to wait for the first job (default: 3600)")
    parser.add_argument("--folder", default="knt-slurm", help="for logs and keys, shared with the nodes")
    parser.add_argument("command", nargs="+", help="the arguments of knt")
    return parser.parse_args()


def start_cluster(args):
    folder = Path(args.folder).absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return SLURMCluster(
        n_workers=args.jobs,
        job_name="knt",
        cores=args.cores,
        processes=1,
        memory=args.memory,
        walltime=args.walltime,
        queue=args.partition,
        account=args.account,
        interface=args.interface,
        # Other users share the nodes, so TLS is on, with a key that lasts for this run.
        security=True,
        shared_temp_directory=os.fspath(folder),
        log_directory=os.fspath(folder),
        # Keeps freed tiles for reuse: see docs/guides/cluster.md.
        job_script_prologue=["export MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )


def main():
    args = parse()
    # Slurm ends a job with SIGTERM. Taken as Ctrl-C, it cancels the workers' jobs too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with start_cluster(args) as cluster, Client(cluster) as client:
            client.wait_for_workers(1, timeout=args.wait)
            return knt(args.command)
    except KeyboardInterrupt:
        return 130
    except TimeoutError:
        problem = f"No worker connected in {args.wait:g} s. Check squeue, --interface and the logs in {args.folder}."
    except Exception as error:  # Python's own status would be 1, which knt keeps for a failed validation
        problem = f"The Slurm cluster could not run: {error}"
    print(f"Error: {problem}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())
