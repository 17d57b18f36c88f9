"""Other methods. Those that need an environment of their own import nothing of ours."""
