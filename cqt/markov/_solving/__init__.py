"""Stability and the stationary distribution of a chain. Nothing here sees a user's function.

A *drift* is the mean change of a queue per unit of time while it is very long. The drifts give a
`Verdict` on stability.

A *route* is one method of solving. It yields ever better *candidates*, each with the *evidence* for
its accuracy. The *ladder* tries the routes in turn, until `acceptance` finds a candidate good
enough. The *level* is the axis that a route keeps exact, while it writes the others in finite
bases. A *refinement* solves again so that a small tail is accurate relative to itself.
"""
