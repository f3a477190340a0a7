"""The public classes and functions, which check a model as stated and bring it into a form.

`Model` takes a transition function. The others take *blocks*: matrices of the rates between the
*phases*, for one step of the *level*. Their states are pairs of a level and a phase.
"""
