"""Our results in an AnnData: what a key means, who owns a slot, and how one is written."""
