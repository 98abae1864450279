"""The protocol, the default algorithm, and a folder for each family of algorithms."""
