"""Opening what was saved: results and fitted channels."""
