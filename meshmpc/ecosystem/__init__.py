"""Bridges to numpy, python-control and Gymnasium."""
