"""How faithful a map is to the data: for the whole map, and cell by cell."""
