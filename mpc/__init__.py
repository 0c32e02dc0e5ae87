"""One agent's problem: its description, parameters, QP, solvers and sensitivities."""
