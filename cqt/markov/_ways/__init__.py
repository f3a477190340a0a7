"""From a transition function that has been read, to its stationary distribution.

A *diagnosis* holds what is known of the model before any solve. A *way* is one method of solving
it. The *scheduler* gives the ways turns under a growing *budget*, which counts floating-point
operations. To *widen* a solution is to leave out less of the probability, for a small tail.
"""
