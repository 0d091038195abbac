"""The heterogeneous autoencoder, which shares only the driver with the other problems."""
