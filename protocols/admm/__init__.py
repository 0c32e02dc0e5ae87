"""The one ADMM. Read `iteration.py` for the arithmetic, and then `run.py` for the loop."""
