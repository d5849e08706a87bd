"""Writes `docs/reference/` from the code: `python -m reference`, or `make reference`."""
