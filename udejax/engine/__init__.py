"""The two drivers, compiled and on the host, and the stopping rule that they share."""
