"""Constellations, activity and channels. A scenario draws frames."""
