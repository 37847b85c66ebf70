"""What differs between kinds of link. Training, evaluation and the commands ask, and never test the kind."""
