"""Solve the ten Jackson networks of Motyer and Taylor, with both queues unbounded.

Then solve a tandem at load 0.999, for which a truncation would need some 1e9 states.
"""

import time
from collections.abc import Iterator

import numpy as np

import cqt


def product_form(arrival: tuple, service: tuple, routing: tuple, size: int) -> np.ndarray:
    """Jackson's exact answer, which is used only to check ours."""
    (first, second), (p, q) = arrival, routing
    loads = np.array([first + q * second, second + p * first]) / (1 - p * q) / service
    return np.outer(*((1 - load) * load ** np.arange(size) for load in loads))


def main() -> None:
    print("case  mean queue 1  mean queue 2  largest error  residual  seconds")
    for case in range(1, 11):
        parameters = cqt.gallery.jackson_parameters(case)
        start = time.perf_counter()
        pi = cqt.markov.jackson_network(**parameters).stationary()
        first, second = pi.mean()
        seconds = time.perf_counter() - start
        error = np.abs(pi[:200, :200] - product_form(**parameters, size=200)).max()
        print(f"{case:4}{first:14.8f}{second:14.8f}{error:15.1e}{pi.residual:10.1e}{seconds:9.3f}")
    heavy_traffic()


def heavy_traffic(load: float = 0.999) -> None:
    def tandem(first: int, second: int) -> Iterator:
        yield (first + 1, second), load
        yield (first - 1, second + 1), min(first, 2) / 2
        yield (first, second - 1), min(second, 1)

    start = time.perf_counter()
    means = cqt.markov.Model(tandem, (0, 0), ("first", "second")).stationary().mean()
    seconds = time.perf_counter() - start
    print(f"\nTwo servers, then one, at load {load}: too many states to truncate.")
    print(f"mean queues {means[0]:14.6f}{means[1]:14.6f}  in {seconds:.3f} seconds")
    print(f"exact       {2 * load / (1 - load**2):14.6f}{load / (1 - load):14.6f}")


if __name__ == "__main__":
    main()
