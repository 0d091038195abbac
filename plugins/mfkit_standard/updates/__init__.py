"""Updates: each improves one block, given its block model."""
