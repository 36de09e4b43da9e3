"""The front end: it checks what the user states, and compiles it to the parts that the rest of the package uses."""
