"""The choices that the paper leaves open. Each is a small object that the one loop calls."""
