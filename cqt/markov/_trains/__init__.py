"""The stationary distribution of a `FactoredChain`, as a tensor train.

A *chart* gives the coordinates of one factor, which make one *core* of the train. A *profile* is a
rough marginal, from the *mean field* or from an earlier solve. The *pilot* is a rough solve that
finds the profiles. Two *solves* in a row must agree before the second is a candidate.
"""
