"""The records that users read, and their versioned storage."""
