"""Whether a slice's signals can be trusted: its state, and a reason for each sensor."""
