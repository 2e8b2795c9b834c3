"""Quotes, and the fit to them."""
