"""The driver for OpenMDAO, and the model as fdipa sees it."""
