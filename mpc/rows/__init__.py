"""The few kinds of row that every cost and limit is written in, each with its value and slope."""
