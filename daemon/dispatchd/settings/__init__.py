"""What a site sets in its files and its environment."""
