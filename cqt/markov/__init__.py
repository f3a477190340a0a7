"""Markov chains and queues with infinitely many states.

`Model` takes a transition function. In the models that take blocks or tables, a state is a pair
``(level, phase)``; rows that sum to 0 hold rates, and rows that sum to 1 probabilities.
"""

from cqt._naming import publish as _publish
from cqt.markov._figures.distribution import Distribution
from cqt.markov._form.choice import Choice, Cost
from cqt.markov._laws.arrivals import fit_arrivals
from cqt.markov._laws.phase_type import PhaseType
from cqt.markov._models.absorption import Absorption, absorption
from cqt.markov._models.hessenberg import GM1, MG1
from cqt.markov._models.model import Model
from cqt.markov._models.network import QueueingNetwork, network
from cqt.markov._models.one_dimensional import stationary, transient
from cqt.markov._models.policy import Policy, optimal_policy
from cqt.markov._models.qbd import QBD
from cqt.markov._models.schedule import Schedule
from cqt.markov._models.walks import jackson_network, quarter_plane_walk
from cqt.markov._time.passage import PassageTime

__all__ = [
    "GM1",
    "MG1",
    "QBD",
    "Absorption",
    "Choice",
    "Cost",
    "Distribution",
    "Model",
    "PassageTime",
    "PhaseType",
    "Policy",
    "QueueingNetwork",
    "Schedule",
    "absorption",
    "fit_arrivals",
    "jackson_network",
    "network",
    "optimal_policy",
    "quarter_plane_walk",
    "stationary",
    "transient",
]


_publish(__name__)
