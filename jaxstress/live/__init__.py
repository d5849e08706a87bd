"""Models at work on a live stream."""
