"""How a step reads and writes parameters and their state."""
