"""Training on Lightning, beside the analytic detector."""
