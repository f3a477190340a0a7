"""Two queues whose servers speed up while the other is idle. There is no product form."""

import numpy as np

import cqt


def coupled_processors(arrival: tuple, service: tuple, help_share: float) -> cqt.markov.QBD:
    """An idle server lends this share of its speed to the other."""
    arrivals = {(1, 0): arrival[0], (0, 1): arrival[1]}
    return cqt.markov.quarter_plane_walk(
        interior=arrivals | {(-1, 0): service[0], (0, -1): service[1]},
        level_zero=arrivals | {(0, -1): service[1] + help_share * service[0]},
        phase_zero=arrivals | {(-1, 0): service[0] + help_share * service[1]},
        origin=arrivals,
    )


def main() -> None:
    arrival, service = (1.0, 1.2), (1.5, 1.4)
    print("help  mean queue 1  mean queue 2  correlation  P(queue 2 > 20)")
    for share in (0, 0.25, 0.5, 1):
        pi = coupled_processors(arrival, service, share).stationary()
        (first, second), C = pi.mean(), pi.covariance()
        correlation = C[0, 1] / np.sqrt(C[0, 0] * C[1, 1])
        print(
            f"{share:4}{first:14.8f}{second:14.8f}{correlation:13.6f}{pi.tail('phase', 20):17.3e}"
        )
    load = sum(arrival) / sum(service)
    error = abs(first + second - load / (1 - load))
    print(f"With full help the total is an M/M/1 queue: error {error:.1e}")


if __name__ == "__main__":
    main()
