"""``lr="auto"``: what it measures, and its arithmetic."""
