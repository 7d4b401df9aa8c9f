"""New cells on a finished map: their neighbours there, their places and their labels."""
