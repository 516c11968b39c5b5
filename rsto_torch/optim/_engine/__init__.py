"""The stages of a step, whose loop is in `optim._step`."""
