"""An equivalent problem that is cheaper to solve, and the way back from its solution."""
