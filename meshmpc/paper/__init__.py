"""The experiments of Mallick, Airaldi, Dabiri and De Schutter (Automatica 167, 2024)."""
