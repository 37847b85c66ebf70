"""State evolution: a detector's error rate in the large-system limit, without any H to solve with."""
