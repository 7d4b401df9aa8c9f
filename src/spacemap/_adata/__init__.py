"""Between AnnData and arrays: what a tool reads, and the results that it stores."""
