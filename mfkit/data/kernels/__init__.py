"""The compiled products with the data, and the memory layouts that they read."""
