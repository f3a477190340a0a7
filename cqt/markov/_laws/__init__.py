"""Laws of times that a Markov chain can hold: phase types, and their fit to other laws."""
