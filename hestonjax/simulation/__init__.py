"""The gate for requests, the walk along a timeline, and whole paths."""
