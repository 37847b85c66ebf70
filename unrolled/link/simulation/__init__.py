"""Scenarios: links that draw their frames from pieces."""
