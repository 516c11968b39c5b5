"""One step, stage by stage, and the state and checkpoints that it works on."""
