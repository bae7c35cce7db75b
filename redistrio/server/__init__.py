"""The trio half of a server: tasks, sockets, timers and the way it stops."""
