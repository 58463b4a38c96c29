"""How a request is let in, reaches its view or action, and is recorded."""
