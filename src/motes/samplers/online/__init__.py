"""Samplers that run one particle filter on the parameters and the state together."""
