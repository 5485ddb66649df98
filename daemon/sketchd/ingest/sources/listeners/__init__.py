"""What the sources on sockets share: binding, reading in turns, and who is let in."""
