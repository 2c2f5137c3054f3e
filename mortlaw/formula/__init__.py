"""Text in, an immutable specification out."""
