"""One file per model, over the parser and the physics that its kind shares."""
