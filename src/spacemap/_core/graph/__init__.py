"""From a cell's neighbours to its dimension, its radius and the weights of its edges."""
