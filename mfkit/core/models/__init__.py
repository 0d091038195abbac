"""Block models: the interface, its usual forms, and the two ways to combine them."""
