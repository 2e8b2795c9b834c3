"""Calendar dates, and the times in years that they stand for."""
