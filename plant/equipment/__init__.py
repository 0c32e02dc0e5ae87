"""Links to real equipment, and the simulator served as if it were some."""
