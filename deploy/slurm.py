"""Make a release on SLURM jobs. Run it as a small job of its own; run it again to continue after a time limit."""

import argparse
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client

import censussyn


def make_cluster(options: argparse.Namespace) -> SLURMCluster:
    private = Path.home() / ".cache" / "censussyn"
    private.mkdir(mode=0o700, parents=True, exist_ok=True)
    # The scheduler takes the workers' interface only if it has no "host" at all, not even None.
    host = {"host": options.host} if options.host else {}
    return SLURMCluster(
        queue=options.partition,
        cores=options.cores,
        processes=options.cores,
        memory=f"{3 * options.cores}GB",
        walltime=options.walltime,
        interface=options.interface,
        # Certificates are made for this cluster alone, and reach the jobs through the private folder.
        security=True,
        shared_temp_directory=str(private),
        log_directory=str(private),
        job_script_prologue=[
            "umask 077",
            "export DASK_DISTRIBUTED__WORKER__MEMORY__TARGET=False DASK_DISTRIBUTED__WORKER__MEMORY__SPILL=False",
        ],
        worker_extra_args=["--no-dashboard"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0", **host},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("spec")
    parser.add_argument("out", help="on a file system that the nodes share, or on S3")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="of each job")
    parser.add_argument("--partition")
    parser.add_argument("--walltime", default="02:00:00")
    network = parser.add_mutually_exclusive_group()
    network.add_argument("--interface", help="the nodes' network, such as ib0")
    network.add_argument("--host", help="the address at which the nodes reach this one")
    parser.add_argument("--show", action="store_true", help="print the job script, and submit nothing")
    options = parser.parse_args()
    with make_cluster(options) as cluster:
        if options.show:
            print(cluster.job_script())
            return
        cluster.scale(jobs=options.jobs)
        with Client(cluster) as client:
            client.wait_for_workers(1)
            censussyn.run(options.spec, options.out)


if __name__ == "__main__":
    main()
