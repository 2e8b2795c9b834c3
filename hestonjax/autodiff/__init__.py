"""Attaching a derivative rule, refusing a derivative, and sealing a kernel."""
