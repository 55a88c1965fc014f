"""The particle filters, which all take the one step of `engine/step.py`."""
