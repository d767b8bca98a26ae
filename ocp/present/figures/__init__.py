"""For each kind of result, a module with `draw(result, axes=None)`."""
