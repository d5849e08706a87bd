"""Features of the window that ends with each slice, on the host: those of other papers."""
