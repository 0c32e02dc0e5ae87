"""Inputs that take only some values, and the mixed-integer problem that plans them."""
