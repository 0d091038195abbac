"""Finding parts: the hooks, the registry, the roles, and the matching of requirements."""
