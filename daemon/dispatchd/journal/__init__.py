"""The record of what the service was told and what it sent. `interface` says what a journal must do."""
