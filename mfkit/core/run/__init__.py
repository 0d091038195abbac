"""Running a solver: `solve`, the driver that it calls, and the result."""
