"""What is kept on disk: policies, checkpoints and run folders. Every format has a version."""
