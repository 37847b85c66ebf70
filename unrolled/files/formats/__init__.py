"""One reader for each format. All give a `Contents`."""
