"""The fit of a leverage function to quotes, an expiry at a time."""
