"""The receivers' slabs: for pilots alone, and for pilots with data."""
