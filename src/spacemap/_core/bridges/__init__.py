"""Links between labelled groups, found in the graph and the representation and never in a map."""
