"""What each solver hands over. `base.Solution` is the protocol, and nothing here iterates."""
