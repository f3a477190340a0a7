"""Markov chains and queues with infinitely many states.

A state is a pair ``(level, phase)``. Rows that sum to 0 hold rates, and rows that sum to 1 hold
probabilities.
"""

from cqt.markov._distribution import Distribution
from cqt.markov._qbd import QBD
from cqt.markov._walks import jackson_network, quarter_plane_walk

__all__ = ["QBD", "Distribution", "jackson_network", "quarter_plane_walk"]
