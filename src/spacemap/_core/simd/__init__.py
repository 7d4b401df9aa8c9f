"""Vector arithmetic for the hot loops."""
