"""What clients can ask of the daemon, over HTTP and the WebSocket."""
