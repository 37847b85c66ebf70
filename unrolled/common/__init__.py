"""What every other folder needs: checks, memory, storage, threads, and looking inside modules."""
