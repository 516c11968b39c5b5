"""What we must know of other libraries: each private name or stack frame that we rely on."""
