"""Processes: agents and the plant as Ray actors, their links, and their supervision."""
