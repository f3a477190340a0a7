"""Questions to a solution: probabilities, moments, tails, means of functions, and events.

A *tail* is the probability that a queue exceeds a length. A figure is *confirmed* once two
solutions, or two sums, agree on it relative to its own size. The *remainder* of a sum is what the
states that it leaves out would add. The *edge* is the probability that lies at a cut.
"""
