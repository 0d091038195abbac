"""Outer loops and the line search: each decides how the updates of the blocks follow each other."""
