"""The studies that `specbm run` makes from a config."""
