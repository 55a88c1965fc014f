"""Verbs that examine a model or a filter before the real work."""
