"""Distributed learning: the published recipe, and the robust one with its parts."""
