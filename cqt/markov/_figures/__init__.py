"""Questions to a solution: probabilities, moments, tails, means of functions, and events.

A `Distribution` checks the user's arguments, and works each figure out from the few questions that
a *backend* answers. A backend holds one kind of solution: a grid, a tensor train, or either of
them with signed counts.

A *tail* is the probability that a queue exceeds a length. A figure is *confirmed* once two
solutions, or two sums, agree on it relative to its own size. The *remainder* of a sum is what the
states that it leaves out would add. The *edge* is the probability that lies at a cut.
"""
