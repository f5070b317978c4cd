"""The user's problem in canonical form. Nothing outside this folder calls the user's code."""
