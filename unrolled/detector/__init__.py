"""Linear stages, slabs, the Markov chain, the layer and the stack."""
