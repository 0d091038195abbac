"""The ways in which a matrix is held in this process."""
