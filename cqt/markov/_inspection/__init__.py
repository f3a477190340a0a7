"""What a user's function does on whole boxes of states, where no sample could vouch for it.

A *box* is a range of lengths for each queue, in one mode. To *trace* a function is to call a copy
of it with *stand-ins*, objects that each stand for one of those ranges. A *path* is one way through
its comparisons. Where tracing fails, the *marks* serve: the whole numbers that the function
mentions.

Other packages use `inspector` and `boxes` alone.
"""
