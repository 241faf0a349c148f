"""The machine: compiled programs, devices, memory and the clock."""
