"""The parts of the simulator: a body, and the sensors on it."""
