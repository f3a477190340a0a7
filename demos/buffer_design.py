"""Size a switch behind a bursty source: its buffer, its delay, and the speed that meets a target.

Packets pass a classifier and then a link. The source is quiet most of the time, but its bursts
overload both.
"""

import argparse
import functools
import math

import scipy.optimize

from cqt import markov

SENDING = {"quiet": 0.4, "burst": 2.5}
SWITCHING = {"quiet": ("burst", 0.2), "burst": ("quiet", 1.0)}
CLASSIFIER, LINK = 2.0, 1.2
LOSS, DELAY = 1e-12, 10.0


def arrivals(first, second, source):
    yield (first + 1, second, source), SENDING[source]


def service(link: float, buffer: float = math.inf):
    """A packet that finds the link's buffer full is lost."""

    def transitions(first, second, source):
        if first:
            yield (first - 1, min(second + 1, buffer), source), CLASSIFIER
        if second:
            yield (first, second - 1, source), link

    return transitions


def switch(link: float, buffer: float = math.inf) -> markov.Model:
    def transitions(first, second, source):
        yield from arrivals(first, second, source)
        yield from service(link, buffer)(first, second, source)
        yield (first, second, SWITCHING[source][0]), SWITCHING[source][1]

    queues = ("first", "second") if buffer == math.inf else "first"
    return markov.Model(transitions, (0, 0, "quiet"), queues)


def handover(first, second, source):
    if first:
        yield (first - 1, second + 1, source), CLASSIFIER


@functools.cache
def loss(buffer: int) -> float:
    """The share of packets that find the finite buffer full."""
    pi = switch(LINK, buffer).stationary()
    full = pi.expect(lambda first, second, source: first > 0 and second == buffer)
    return CLASSIFIER * full / pi.rate(arrivals)


@functools.lru_cache(2)
def delay(link: float) -> markov.PassageTime:
    """A packet is through once all that it found, and it, are served."""
    model = switch(link)
    return model.passage_time(
        lambda first, second, source: first + second == 0,
        start=model.stationary().after(arrivals),
        transitions=service(link),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="save the tail and the survival curves to this file")
    figure, pi = parser.parse_args().figure, switch(LINK).stationary()
    print(f"A link of speed {LINK} behind a bursty source")
    # What a packet sees in an endless buffer bounds the loss of a finite one.
    safe = pi.after(handover).quantile("second", 1 - LOSS)
    print(f"A safe buffer, from the tail of the endless one: {safe}")
    # The loss falls geometrically with the buffer.
    least = safe - int(math.log(loss(safe) / LOSS) / math.log(pi.decay("second")))
    while loss(least) > LOSS:
        least += 1
    while loss(least - 1) <= LOSS:
        least -= 1
    print(f"The least buffer is {least}, and loses {loss(least):.3e}")
    print(f"The 99th percentile of the delay: {delay(LINK).ppf(0.99):.4f}")
    speed = scipy.optimize.brentq(
        lambda x: math.log(delay(x).sf(DELAY) / 0.01), 1.4, 2.2, xtol=1e-4
    )
    print(f"For a percentile of {DELAY}, the link needs the speed {speed:.4f}")
    print(f"It then is {delay(speed).ppf(0.99):.4f}")
    if figure:
        from matplotlib import pyplot

        from cqt import plot

        left, right = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
        for axis in ("first", "second", ("first", "second")):
            plot.tail(pi, axis, LOSS, ax=left)
        for link in (LINK, speed):
            plot.survival(delay(link), log=True, ax=right).lines[-1].set_label(f"speed {link:.2f}")
        right.legend()
        pyplot.savefig(figure)


if __name__ == "__main__":
    main()
