"""Reading a reference and a query for `sm.tl.project`."""
