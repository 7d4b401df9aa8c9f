"""The plot of a map, which scanpy draws and we dress."""
