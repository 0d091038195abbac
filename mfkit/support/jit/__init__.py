"""Compiling kernels: how they are built and cached, and what they are written with."""
