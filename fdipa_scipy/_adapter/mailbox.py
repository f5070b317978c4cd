"""Keeps a name that the pickle of a `Simulation` from version 0.2.0 refers to."""


class Mailbox:
    """It named a temporary folder. That folder is never touched, and `Simulation` drops this."""
