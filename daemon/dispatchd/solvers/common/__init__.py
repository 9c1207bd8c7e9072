"""What every method is given and returns, when it must stop, and how any dispatch is balanced."""
