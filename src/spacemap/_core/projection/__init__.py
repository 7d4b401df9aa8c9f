"""New cells beside a reference: preparing their genes, checking that they belong there, and labelling them."""
