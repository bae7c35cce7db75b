"""What the server needs from the operating system, whatever the process around it has changed."""
