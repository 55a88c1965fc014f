"""Stages of weighing, resampling and MCMC moves, towards a target too far for one. Internal."""
