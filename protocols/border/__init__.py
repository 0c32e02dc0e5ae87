"""What crosses the border between two owners, who trust each other with nothing else."""
