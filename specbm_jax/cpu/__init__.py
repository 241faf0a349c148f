"""How programs use a CPU: its cores, the threads of its libraries, and the effort of compiling."""
