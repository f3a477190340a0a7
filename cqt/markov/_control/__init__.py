"""The policy of least cost, by policy iteration on a region that grows with the likelihood.

In a state, each *decision* has *options*, and each option has a cost rate and some moves. What
needs no choice is a decision with one option. A move out of the *region* lands on an *anchor*
inside, and pays a *penalty*. The *value* of a state is the cost that it causes beyond that of a
reference state.
"""
