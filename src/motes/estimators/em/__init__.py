"""Expectation-maximisation, with an M-step that is numerical or in closed form."""
