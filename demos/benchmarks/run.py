"""Print the benchmark tables as Markdown. BLAS has one thread unless a column says otherwise."""

import argparse
import functools
import platform

import customers
import days
import jobs
import junctions
import many_queues
import numpy as np
import policies
import scipy
import stations
import sweeps
from threadpoolctl import threadpool_limits

import block_symbols
import dense
import finite
import linear_algebra
import listing
import models
import queues
import reference
import relatives
import spectra
import timing
import toeplitz

SECTIONS = {
    "reference": reference.problems,
    "methods": reference.methods,
    "strip": dense.strip,
    "loads": queues.loads,
    "walks": queues.walks,
    "queues": queues.queues,
    "models": models.models,
    "networks": models.networks,
    "listed": listing.listed,
    "jobs": jobs.jobs,
    "sweeps": sweeps.sweeps,
    "many": many_queues.many,
    "stations": stations.stations,
    "classes": customers.classes,
    "latency": customers.latency,
    "ciw": customers.against_ciw,
    "days": days.days,
    "policies": policies.policies,
    "figures": models.figures,
    "finite": finite.finite,
    "sizes": finite.against_dense,
    "blocks": block_symbols.blocks,
    "spectra": spectra.spectra,
    "algebra": linear_algebra.linear_algebra,
    "junctions": junctions.junctions,
    "small": reference.small,
    "growth": reference.growth,
    "functions": dense.functions,
    "toeplitz": toeplitz.toeplitz,
    "relatives": relatives.relatives,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, only to check the code")
    parser.add_argument("--sizes", type=int, nargs="+", help="of the matrices in the section sizes")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    if arguments.sizes:
        SECTIONS["sizes"] = functools.partial(finite.against_dense, sizes=tuple(arguments.sizes))
    bench = timing.Bench(arguments.quick)
    with threadpool_limits(1):
        print(
            f"Python {platform.python_version()}, NumPy {np.__version__}, "
            f"SciPy {scipy.__version__}, {timing.DEFAULT_THREADS} default threads; "
            f"one yardstick is {bench.seconds(timing.yardstick)[0]:.3f} s."
        )
        for name in arguments.sections or SECTIONS:
            SECTIONS[name](bench)


if __name__ == "__main__":
    main()
