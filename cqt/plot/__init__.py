"""Pictures. They need matplotlib; each draws on `ax`, or on new axes, and returns the axes."""

from cqt._naming import publish as _publish
from cqt.plot._arrivals import arrivals
from cqt.plot._bands import bands, density
from cqt.plot._matrices import convergence, decay
from cqt.plot._models import distribution, survival, tail
from cqt.plot._policies import policy
from cqt.plot._spectra import basins, pseudospectra, spectrum

__all__ = [
    "arrivals",
    "bands",
    "basins",
    "convergence",
    "decay",
    "density",
    "distribution",
    "policy",
    "pseudospectra",
    "spectrum",
    "survival",
    "tail",
]

_publish(__name__)
