"""Solve the ten Jackson networks of Motyer and Taylor, with both queues unbounded."""

import time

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


if __name__ == "__main__":
    main()
