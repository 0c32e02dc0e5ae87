"""What agents do together: topology, messages, ADMM, consensus and learning. No I/O."""
