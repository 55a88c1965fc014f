"""The particle filters, all of which are built on the step in `engine/step.py`."""
