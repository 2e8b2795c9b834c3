"""Histories of prices, as people download them."""
