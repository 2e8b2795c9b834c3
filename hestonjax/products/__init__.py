"""What is paid, and when. Nothing here knows a model, or how a price is estimated."""
