"""Compare cqt with dense NumPy and SciPy on any number of seeded, hostile problems."""

import argparse
import collections
import functools
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits

from campaign import (
    algebra,
    block_symbols,
    control,
    extremes,
    finite_solvers,
    functions,
    identities,
    latency,
    linalg,
    markov_chains,
    models,
    networks,
    practice,
    relatives,
    routes,
    spectra,
    stations,
    two_sided,
)
from campaign.judging import FAULTS, judge, schedule

CAMPAIGNS = {
    "algebra": algebra.TRIALS | functions.TRIALS | finite_solvers.TRIALS,
    "linalg": linalg.TRIALS,
    "two_sided": two_sided.TRIALS,
    "spectra": spectra.TRIALS,
    "relatives": relatives.TRIALS,
    "blocks": block_symbols.TRIALS,
    "routes": routes.TRIALS,
    "chains": markov_chains.TRIALS,
    "models": models.TRIALS,
    "practice": practice.TRIALS,
    "networks": networks.TRIALS,
    "extremes": extremes.TRIALS,
    "identities": identities.TRIALS,
    "stations": stations.TRIALS,
    "latency": latency.TRIALS,
    "control": control.TRIALS,
}


def run(campaign, seeds, only=None):
    """(name, seed, verdict, seconds) for each seed. The seed alone decides the problem."""
    trials, results = CAMPAIGNS[campaign], []
    names = schedule(trials)
    with threadpool_limits(1):
        for seed in seeds:
            name, start = names[seed % len(names)], time.perf_counter()
            if only is None or only in name:
                results.append((name, seed, judge(trials, name, seed), time.perf_counter() - start))
    return results


def report(results):
    table, seconds = collections.defaultdict(collections.Counter), collections.Counter()
    for name, _, verdict, elapsed in results:
        for key in (name, "all"):
            table[key][verdict.outcome] += 1
            seconds[key] += elapsed
    outcomes = [outcome for outcome, _ in table["all"].most_common()]
    print(
        "| trial | " + " | ".join(outcomes) + " | seconds |\n" + "|---" * (len(outcomes) + 2) + "|"
    )
    for name in sorted(table, key=lambda name: (name == "all", name)):
        print(f"| {name} |", *(f"{table[name][k]} |" for k in outcomes), f"{seconds[name]:.0f} |")


def report_estimates(results):
    """For chains: which routes answered, and how `error` compares with the true error."""
    facts = [verdict.facts for _, _, verdict, _ in results if verdict.facts]
    judged = [(f["estimate"], max(f["error"], 1e-16)) for f in facts if "error" in f]
    if judged:
        print("\nAnswered by:", dict(collections.Counter(f["method"] for f in facts).most_common()))
        ratios = [estimate / error for estimate, error in judged]
        print(
            f"The estimate covers the error in {sum(r >= 1 for r in ratios)} of {len(ratios)}, and "
            f"is {statistics.median(ratios):.0f} times as large in the median. The largest error "
            f"is {max(error for _, error in judged):.0e}."
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaign", choices=CAMPAIGNS)
    parser.add_argument("count", type=int, help="the number of problems")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", help="skip the trials whose name does not contain this")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--slow", type=float, default=20, help="list trials over these seconds")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    size = min(50, arguments.count // 20 + 1)
    batches, results = [seeds[k : k + size] for k in range(0, len(seeds), size)], []
    work = functools.partial(run, arguments.campaign, only=arguments.only)
    with ProcessPoolExecutor(arguments.workers) as pool:
        for batch in pool.map(work, batches):
            results += batch
            for name, seed, verdict, elapsed in batch:
                if verdict.outcome in FAULTS or elapsed > arguments.slow:
                    line = f"seed {seed}, {name}, {elapsed:.1f} s: {verdict.outcome}"
                    print(f"{line}: {verdict.detail[:200]}", flush=True)
    report(results)
    report_estimates(results)
    sys.exit(any(verdict.outcome in FAULTS for _, _, verdict, _ in results))


if __name__ == "__main__":
    main()
