Checkpoint = None
