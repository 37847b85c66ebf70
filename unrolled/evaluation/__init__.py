"""Metrics, Monte Carlo runs and their reports."""
