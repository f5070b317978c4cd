"""Checks that each threshold of the engine has a test that fails when it is far off."""
