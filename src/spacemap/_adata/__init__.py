"""The only reader and writer of AnnData slots."""
