"""Generates the coefficient tables that ship in ``hestonjax/sampling/tables``."""
