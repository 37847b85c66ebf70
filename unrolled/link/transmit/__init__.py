"""What users send: activity, constellations, codes, pilots and packets."""
