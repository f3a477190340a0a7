"""A tandem queue in which cutting the second queue off at a plausible size is visibly wrong."""

import cqt
from cqt import QT

ARRIVAL, FIRST, SECOND = 1.0, 1.5, 1.01


def cut_off(room: int) -> cqt.markov.QBD:
    """The same queue, but a customer who finds `room` others at the second server is lost."""
    shape, total = (room + 1, room + 1), ARRIVAL + FIRST + SECOND
    down = QT([0], [0, FIRST], bottom=[[FIRST]], shape=shape)
    local = QT([-total, SECOND], [-total], [[SECOND]], shape=shape)
    I = cqt.eye(room + 1)
    return cqt.markov.QBD(down, local, ARRIVAL * I, boundary=local + FIRST * I)


def main() -> None:
    tandem = cqt.markov.jackson_network((ARRIVAL, 0), (FIRST, SECOND), (1, 0))
    print("     room  mean second queue  P(second queue > 80)")
    for room in (100, 200, 500, 1000, None):
        pi = (cut_off(room) if room else tandem).stationary()
        print(f"{room or 'unbounded':>9}{pi.mean()[1]:19.6f}{pi.tail('phase', 80):22.6f}")
    load = ARRIVAL / SECOND
    print(f"{'exact':>9}{load / (1 - load):19.6f}{load**81:22.6f}")


if __name__ == "__main__":
    main()
