"""All that exists only for the programs and the pickles of earlier releases."""
