"""What a point is worth: its measures, and a bound that rests on a proved eigenvalue."""
