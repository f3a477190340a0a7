"""The linear algebra of Markov generators, for both the matrix equations and the models."""
