"""Graph files. `choice` picks the reader, and each other module is one family of formats."""
