"""The heterogeneous problem, and the engine that visits its sources where they are held."""
