"""`solve`, and the two drivers that take a problem through its stages."""
