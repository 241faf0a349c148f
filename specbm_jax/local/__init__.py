"""Local steps: minimisers over a factor R of X = R·Rᵀ."""
