"""Particle Markov chain Monte Carlo (Andrieu, Doucet and Holenstein 2010)."""
