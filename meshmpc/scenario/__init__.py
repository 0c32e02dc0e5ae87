"""Scenario files: reading them, checking them, and turning them into agents and a plant."""
