"""What follows a fit: hiding entries, choosing a rank, restarts and their consensus."""
