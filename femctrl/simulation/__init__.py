"""One run through its samples, switches and events, to a record. Nothing here knows of files or words."""
