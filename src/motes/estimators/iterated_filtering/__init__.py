"""Iterated filtering, alone or as the first stage of the default fit."""
