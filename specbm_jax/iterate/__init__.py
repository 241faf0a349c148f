"""The loop around `step`: where it starts, when it stops, and how its bundle grows."""
