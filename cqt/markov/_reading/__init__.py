"""From a transition function to a `Chain`, or to a list of states.

A *rule* is the function with every answer checked, and a *row* is its answer for one state. To
*probe* is to call it on near states and on far ones, until one pattern predicts all rows beyond
each queue's *head*. A queue that has no head never settles. It is then *cut*: kept under a bound,
so that it can count as part of the mode.
"""
