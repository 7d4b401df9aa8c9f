"""Arrays in, arrays out: the stages that every method is built from."""
