"""The control connection: messages, framing and tokens."""
