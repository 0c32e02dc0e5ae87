"""Models from logs. Each agent is fitted from its own and its neighbours' signals alone."""
