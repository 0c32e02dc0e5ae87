"""The true world: simulators, noise, schedules and links to real equipment."""
