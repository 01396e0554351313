"""The datagram format, reliable multicast, and the sockets beneath them."""
