"""What builds the manual, beside MkDocs itself."""
