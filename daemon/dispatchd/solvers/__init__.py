"""The methods that a user can name, a file each, listed in `registry`. The folders hold the parts that they share."""
