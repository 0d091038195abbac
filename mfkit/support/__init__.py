"""Arrays, option checks, errors, threads, kernels and derivatives. None knows of factorizations."""
