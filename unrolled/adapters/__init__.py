"""Our detectors in the place of other libraries' blocks."""
