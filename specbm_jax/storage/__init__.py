"""Checkpoints and saved solutions."""
