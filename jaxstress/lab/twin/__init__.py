"""BCSA's streaming step in PyTorch, as the peer of the latency lab. It needs the extra `torch`."""
