"""Other solvers, and the checks and reports of the benchmarks."""
