"""Channel models, recorded channels, and what a receiver knows of them."""
